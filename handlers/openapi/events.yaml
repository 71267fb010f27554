x-anchors:
  - &missing {$ref: "#/components/responses/Error404"}
  - &conflict {$ref: "#/components/responses/Error409"}
  - &tooLarge {$ref: "#/components/responses/Error413"}
  - &encoding {$ref: "#/components/responses/Error415"}
  - &count {$ref: "#/components/schemas/Count"}
  - &rate
    X-RateLimit-Limit: {$ref: "#/components/headers/RateLimit"}
    X-RateLimit-Remaining: {$ref: "#/components/headers/RateRemaining"}
    X-RateLimit-Reset: {$ref: "#/components/headers/RateReset"}

x-every-operation:
  tags: [Event Streams]
  responses:
    "400": {$ref: "#/components/responses/Error400"}
    "401": {$ref: "#/components/responses/Error401"}
    "403": {$ref: "#/components/responses/Error403"}
    "500": {$ref: "#/components/responses/Error500"}
    "503": {$ref: "#/components/responses/Error503"}

paths:
  /v2/streams/{stream_id}/events:
    parameters: [$ref: "#/components/parameters/StreamID"]
    post:
      operationId: publishEvents
      summary: Publish a batch of events
      description: All of the batch is stored, or none of it.
      security: [key: ["stream:publish"]]
      parameters:
        - name: X-Idempotency-Key
          in: header
          description: For 24 hours, a repeat with the same body gets the first answer and stores nothing.
          schema: {type: string, minLength: 1, maxLength: 128}
        - name: Idempotency-Key
          in: header
          description: The same, with or without quotes. `X-Idempotency-Key` decides if both are sent.
          schema: {type: string, minLength: 1}
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [events]
              properties:
                events: {type: array, minItems: 1, maxItems: 1000, items: {$ref: "#/components/schemas/NewEvent"}}
            example: {events: [{type: order.placed, key: customer-7, data: {order: 17}}]}
      responses:
        "202":
          description: The events are stored, and can be read.
          headers:
            <<: *rate
            Idempotent-Replayed: {description: This is the answer to an earlier request., schema: {type: string, const: "true"}}
          content: {application/json: {schema: {$ref: "#/components/schemas/Publication"}}}
        "404": *missing
        "409": *conflict
        "413": *tooLarge
        "415": *encoding
        "429": &limited {$ref: "#/components/responses/Error429"}
    get:
      operationId: consumeEvents
      summary: Read events, alone or in a consumer group
      description: Send at most one of `cursor`, `start_sequence` and `start_timestamp`. With none, the read starts at the oldest event. In a group, `cursor=none` may go with a start.
      security: [key: ["stream:consume"], keyInQuery: ["stream:consume"]]
      parameters:
        - name: cursor
          in: query
          description: The last `next_cursor`, valid for 7 days. In a group it acknowledges that batch, and `none` acknowledges nothing.
          schema: {type: string}
        - {name: start_sequence, in: query, description: The first sequence number to read., schema: *count}
        - {name: start_timestamp, in: query, description: Starts at the first event stored at or after this time., schema: {$ref: "#/components/schemas/SentTime"}}
        - {$ref: "#/components/parameters/Limit"}
        - {name: wait_timeout_ms, in: query, description: How long to wait if there is no event., schema: {type: integer, minimum: 0, maximum: 30000, default: 0}}
        - {name: partition_id, in: query, description: Reads only this partition. Not with `consumer_group`., schema: {type: integer, minimum: 0, maximum: 255}}
        - name: event_type
          in: query
          description: Reads only these types.
          explode: false
          schema: {type: array, minItems: 1, maxItems: 100, items: {type: string, minLength: 1}}
        - {name: consumer_group, in: query, description: "Joins this group, which its first poll creates.", schema: {$ref: "#/components/schemas/GroupName"}}
        - {name: consumer_id, in: query, description: Names the member. Required with `consumer_group`., schema: {$ref: "#/components/schemas/GroupName"}}
      responses:
        "200":
          description: A page of events, which may be empty.
          headers: *rate
          content: {application/json: {schema: {$ref: "#/components/schemas/EventPage"}}}
        "404": *missing
        "409": *conflict
        "429": *limited

components:
  parameters:
    StreamID:
      name: stream_id
      in: path
      required: true
      description: The stream's name or id.
      schema: {$ref: "#/components/schemas/StreamName"}
      example: orders
  schemas:
    EventType: {type: string, pattern: "^[a-z][a-z0-9_.]{1,127}$"}
    NewEvent:
      type: object
      required: [type, data]
      properties:
        type: {$ref: "#/components/schemas/EventType"}
        data: {type: object, description: At most 1 MiB. It is stored as the bytes that were sent.}
        key: {type: [string, "null"], maxLength: 256, description: Events with one key go to one partition.}
        timestamp: {$ref: "#/components/schemas/OptionalTime"}
        headers:
          type: [object, "null"]
          maxProperties: 20
          propertyNames: {minLength: 1, maxLength: 64}
          additionalProperties: {type: [string, "null"], maxLength: 256}
    AcceptedEvent:
      type: object
      additionalProperties: false
      required: [event_id, sequence_number, partition_id, key, type, timestamp_client, timestamp_server]
      properties: &accepted
        event_id: {$ref: "#/components/schemas/EventID"}
        sequence_number: {<<: *count, description: "Counts across the whole stream, from 0."}
        partition_id: *count
        key: {type: [string, "null"]}
        type: {type: [string, "null"], description: Null for a record that another API wrote without one.}
        timestamp_client: {type: [string, "null"], description: The time that the writer gave.}
        timestamp_server: {$ref: "#/components/schemas/Time"}
    Event:
      type: object
      additionalProperties: false
      required: [event_id, sequence_number, partition_id, key, type, data, headers, timestamp_client, timestamp_server]
      properties:
        <<: *accepted
        data: {description: "An object, or any JSON value if another API wrote it."}
        headers: {type: object, additionalProperties: {type: string}, description: The values of a repeated name are joined by a comma and a space.}
    Publication:
      type: object
      additionalProperties: false
      required: [status, stream_id, events_accepted, events, rate_limit]
      properties:
        status: {type: string, const: accepted}
        stream_id: {$ref: "#/components/schemas/StreamName"}
        events_accepted: *count
        events: {type: array, minItems: 1, items: {$ref: "#/components/schemas/AcceptedEvent"}}
        rate_limit:
          type: object
          additionalProperties: false
          required: [remaining, limit, reset_at]
          properties: {remaining: *count, limit: *count, reset_at: {$ref: "#/components/schemas/Time"}}
    EventPage:
      type: object
      additionalProperties: false
      required: [stream_id, events, pagination]
      properties:
        stream_id: {$ref: "#/components/schemas/StreamName"}
        events: {type: array, maxItems: 1000, items: {$ref: "#/components/schemas/Event"}}
        pagination:
          type: object
          additionalProperties: false
          required: [next_cursor, has_more, count]
          properties:
            next_cursor: {type: string, minLength: 1}
            has_more: {type: boolean}
            count: *count
            missed: {type: integer, minimum: 1, description: How many events retention removed before this reader reached them.}
