x-anchors:
  - &missing {$ref: "#/components/responses/Error404"}
  - &conflict {$ref: "#/components/responses/Error409"}
  - &tooLarge {$ref: "#/components/responses/Error413"}
  - &encoding {$ref: "#/components/responses/Error415"}
  - &count {$ref: "#/components/schemas/Count"}
  - &stream {$ref: "#/components/parameters/StreamID"}
  - &name {$ref: "#/components/schemas/GroupName"}
  - &inPath [*stream, {name: group_id, in: path, required: true, schema: *name, example: billing}]
  - &inspect [key: ["stream:consume"], keyInQuery: ["stream:consume"], key: ["stream:manage"], keyInQuery: ["stream:manage"]]
  - &described {application/json: {schema: {$ref: "#/components/schemas/Group"}}}

x-every-operation:
  tags: [Consumer groups]
  responses:
    "400": {$ref: "#/components/responses/Error400"}
    "401": {$ref: "#/components/responses/Error401"}
    "403": {$ref: "#/components/responses/Error403"}
    "500": {$ref: "#/components/responses/Error500"}
    "503": {$ref: "#/components/responses/Error503"}
    "404": *missing

paths:
  /v2/streams/{stream_id}/groups:
    parameters: [*stream]
    get:
      operationId: listGroups
      summary: List a stream's groups
      security: *inspect
      parameters: [$ref: "#/components/parameters/ListCursor", $ref: "#/components/parameters/Limit"]
      responses:
        "200":
          description: A page of groups, in the order of their names.
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [groups, pagination]
                properties:
                  groups: {type: array, items: {$ref: "#/components/schemas/Group"}}
                  pagination: {$ref: "#/components/schemas/Pagination"}
  /v2/streams/{stream_id}/groups/{group_id}:
    parameters: *inPath
    get:
      operationId: getGroup
      summary: Get a group's members, offsets and lag
      security: *inspect
      responses:
        "200": {description: The group., content: *described}
    delete:
      operationId: deleteGroup
      summary: Delete a group
      security: [key: ["stream:manage"]]
      responses:
        "204": {description: The group is deleted.}
  /v2/streams/{stream_id}/groups/{group_id}/commit:
    parameters: *inPath
    post:
      operationId: commitGroup
      summary: Acknowledge a member's batch without taking another
      security: [key: ["stream:consume"]]
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              required: [consumer_id]
              properties:
                consumer_id: *name
                cursor: {type: [string, "null"], description: "The batch's `next_cursor`. Without it, the member's last batch is acknowledged."}
            example: {consumer_id: worker-1}
      responses:
        "204": {description: The batch is acknowledged.}
        "409": *conflict
        "413": *tooLarge
        "415": *encoding
  /v2/streams/{stream_id}/groups/{group_id}/leave:
    parameters: *inPath
    post:
      operationId: leaveGroup
      summary: Hand a member's partitions to the others
      security: [key: ["stream:consume"]]
      requestBody:
        required: true
        content:
          application/json:
            schema: {type: object, additionalProperties: false, required: [consumer_id], properties: {consumer_id: *name}}
            example: {consumer_id: worker-1}
      responses:
        "204": {description: The consumer is no longer a member.}
        "413": *tooLarge
        "415": *encoding
  /v2/streams/{stream_id}/groups/{group_id}/reset:
    parameters: *inPath
    post:
      operationId: resetGroup
      summary: Move a group to another place in its stream
      security: [key: ["stream:manage"]]
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              oneOf:
                - {required: [to], properties: {to: {type: string}}}
                - {required: [start_sequence], properties: {start_sequence: {type: integer}}}
                - {required: [start_timestamp], properties: {start_timestamp: {type: string}}}
              properties:
                to: {type: [string, "null"], enum: [earliest, latest, null]}
                start_sequence: {anyOf: [*count, type: "null"]}
                start_timestamp: {$ref: "#/components/schemas/OptionalTime"}
            example: {to: earliest}
      responses:
        "200": {description: The group at its new place., content: *described}
        "413": *tooLarge
        "415": *encoding
  /v2/streams/{stream_id}/groups/{group_id}/skip:
    parameters: *inPath
    post:
      operationId: skipRecord
      summary: Make a group pass over one record
      description: No offset moves and no member loses its place. It holds until the group is reset.
      security: [key: ["stream:manage"]]
      requestBody:
        required: true
        content:
          application/json:
            schema: {type: object, additionalProperties: false, required: [sequence], properties: {sequence: *count}}
            example: {sequence: 0}
      responses:
        "204": {description: No later poll gets the record.}
        "409": *conflict
        "413": *tooLarge
        "415": *encoding

components:
  schemas:
    GroupName: {type: string, minLength: 1, maxLength: 256, description: "At most 256 bytes of UTF-8, without control characters."}
    Group:
      type: object
      additionalProperties: false
      required: [id, event_types, lag, offsets, members]
      properties:
        id: *name
        event_types: {type: [array, "null"], items: {type: string}, description: Null if the group reads every type.}
        lag: *count
        offsets: {type: array, items: *count, description: "For each partition, the sequence number before which all is acknowledged."}
        members:
          type: array
          items:
            type: object
            additionalProperties: false
            required: [consumer_id, partitions, lag, unacknowledged, lease_expires_at]
            properties:
              consumer_id: *name
              partitions: {type: array, items: *count}
              lag: *count
              unacknowledged: {type: boolean, description: The member holds a batch that it has not acknowledged.}
              lease_expires_at: {$ref: "#/components/schemas/Time"}
