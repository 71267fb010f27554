x-anchors:
  - &missing {$ref: "#/components/responses/Error404"}
  - &conflict {$ref: "#/components/responses/Error409"}
  - &tooLarge {$ref: "#/components/responses/Error413"}
  - &encoding {$ref: "#/components/responses/Error415"}
  - &count {$ref: "#/components/schemas/Count"}
  - &stream {$ref: "#/components/parameters/StreamID"}
  - &inspect [key: ["stream:consume"], key: ["stream:manage"]]
  - &manage [key: ["stream:manage"]]
  - &described {application/json: {schema: {$ref: "#/components/schemas/Stream"}}}
  - &schema {application/json: {schema: {$ref: "#/components/schemas/PayloadSchema"}}}
  - &settings
    partitions: {type: [integer, "null"], minimum: 1, maximum: 256, description: "8 unless set, and can only grow."}
    retention_seconds: {type: [integer, "null"], minimum: 1, maximum: 3153600000, description: Null keeps events of any age.}
    retention_bytes: {type: [integer, "null"], minimum: 1, maximum: 9007199254740991, description: Null keeps a stream of any size.}
    schema_enforcement: {type: [boolean, "null"], description: Checks each payload against the schema of its type.}
    queryable: {type: [boolean, "null"], description: Shows the stream to AQL queries.}
    storage_class: {anyOf: [$ref: "#/components/schemas/StorageClass", type: "null"]}

x-every-operation:
  tags: [Event Streams]
  responses:
    "400": {$ref: "#/components/responses/Error400"}
    "401": {$ref: "#/components/responses/Error401"}
    "403": {$ref: "#/components/responses/Error403"}
    "500": {$ref: "#/components/responses/Error500"}
    "503": {$ref: "#/components/responses/Error503"}

paths:
  /v2/streams:
    post:
      operationId: createStream
      summary: Create a JSON stream
      security: *manage
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              required: [name]
              properties: {<<: *settings, name: {$ref: "#/components/schemas/StreamName"}}
            example: {name: payments, partitions: 4, retention_seconds: 604800}
      responses:
        "201":
          description: The new stream.
          headers: {Location: {description: The stream's path., required: true, schema: {type: string}}}
          content: *described
        "409": *conflict
        "413": *tooLarge
        "415": *encoding
    get:
      operationId: listStreams
      summary: List the streams that the key may see
      security: *inspect
      parameters:
        - {name: prefix, in: query, description: Lists only names that start so., schema: {type: string}}
        - {$ref: "#/components/parameters/ListCursor"}
        - {$ref: "#/components/parameters/Limit"}
      responses:
        "200":
          description: A page of streams, in the order of their names.
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [streams, pagination]
                properties:
                  streams: {type: array, items: {$ref: "#/components/schemas/Stream"}}
                  pagination: {$ref: "#/components/schemas/Pagination"}
  /v2/streams/{stream_id}:
    parameters: [*stream]
    get:
      operationId: getStream
      summary: Get a stream's settings and extent
      security: *inspect
      responses:
        "200": {description: The stream., content: *described}
        "404": *missing
    patch:
      operationId: updateStream
      summary: Change some of a stream's settings
      security: *manage
      requestBody:
        content:
          application/json:
            schema: {type: object, additionalProperties: false, properties: *settings}
            example: {partitions: 16, retention_seconds: null}
      responses:
        "200": {description: The changed stream., content: *described}
        "404": *missing
        "413": *tooLarge
        "415": *encoding
    delete:
      operationId: deleteStream
      summary: Delete a stream with its groups and schemas
      security: *manage
      responses:
        "204": {description: The stream is deleted.}
        "404": *missing
  /v2/streams/{stream_id}/schemas:
    parameters: [*stream]
    get:
      operationId: listSchemas
      summary: List the event types that have a schema
      security: *inspect
      responses:
        "200":
          description: All of them, in order.
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [schemas]
                properties:
                  schemas:
                    type: array
                    items:
                      type: object
                      additionalProperties: false
                      required: [type, size]
                      properties: {type: {$ref: "#/components/schemas/EventType"}, size: {<<: *count, description: In bytes.}}
        "404": *missing
  /v2/streams/{stream_id}/schemas/{type}:
    parameters:
      - *stream
      - {name: type, in: path, required: true, schema: {$ref: "#/components/schemas/EventType"}, example: order.placed}
    put:
      operationId: putSchema
      summary: Set the schema of an event type
      security: *manage
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: "#/components/schemas/PayloadSchema"}
            example: {type: object, required: [order], properties: {order: {type: integer}}}
      responses:
        "200": {description: The schema replaced another., content: *schema}
        "201": {description: The schema is the type's first., content: *schema}
        "404": *missing
        "409": *conflict
        "413": *tooLarge
        "415": *encoding
    get:
      operationId: getSchema
      summary: Get the schema of an event type
      security: *inspect
      responses:
        "200": {description: The schema., content: *schema}
        "404": *missing
    delete:
      operationId: deleteSchema
      summary: Remove the schema of an event type
      security: *manage
      responses:
        "204": {description: The schema is removed.}
        "404": *missing

components:
  schemas:
    PayloadSchema: {type: [object, boolean], description: A JSON Schema of at most 64 KiB that refers to no other document.}
    Stream:
      type: object
      additionalProperties: false
      required: [id, name, content_type, partitions, retention_seconds, retention_bytes, schema_enforcement, queryable,
        storage_class, closed, created_at, first_sequence, next_sequence, bytes_appended]
      properties:
        <<: *settings
        partitions: {type: integer, minimum: 1, maximum: 256}
        schema_enforcement: {type: boolean}
        queryable: {type: boolean}
        storage_class: {$ref: "#/components/schemas/StorageClass"}
        id: {type: string, format: uuid, description: A later stream of the same name has another.}
        name: {$ref: "#/components/schemas/StreamName"}
        content_type: {type: string}
        closed: {type: boolean}
        created_at: {$ref: "#/components/schemas/Time"}
        first_sequence: {<<: *count, description: That of the oldest event still kept.}
        next_sequence: {<<: *count, description: That of the next event to be stored.}
        bytes_appended: *count
