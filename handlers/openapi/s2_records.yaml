x-also-under: /v1

x-anchors:
  - &rate
    X-RateLimit-Limit: {$ref: "#/components/headers/RateLimit"}
    X-RateLimit-Remaining: {$ref: "#/components/headers/RateRemaining"}
    X-RateLimit-Reset: {$ref: "#/components/headers/RateReset"}
  - &error {$ref: "#/components/responses/S2Error"}
  - &stream {$ref: "#/components/parameters/S2Stream"}
  - &number {$ref: "#/components/schemas/S2Number"}
  - &optionalNumber {type: [integer, "null"], format: uint64, minimum: 0, maximum: 18446744073709551615}
  - &position {$ref: "#/components/schemas/S2Position"}
  - &tail {application/json: {schema: {$ref: "#/components/schemas/S2Tail"}}}
  - &format {$ref: "#/components/parameters/S2Format"}
  - &onDemand {$ref: "#/components/parameters/S2StreamConfig"}
  - &binary {schema: {type: string, format: binary}}
  - &headers {type: array, items: {type: array, minItems: 2, maxItems: 2, items: {type: string}}}

x-every-operation:
  tags: [S2 records]
  responses:
    "400": {<<: *error, description: "The path, a parameter, a header or the body is malformed, or `S2-Encryption-Key` was sent."}
    "401": {$ref: "#/components/responses/S2Unauthenticated"}
    "403": {<<: *error, description: The key may not do this.}
    "422": {<<: *error, description: "The request is well formed, but not acceptable."}
    "500": {<<: *error, description: "A fault in the server, or damaged data."}
    "503": {$ref: "#/components/responses/S2Retry"}
    "404": {<<: *error, description: There is no such stream or basin.}
    "409": {<<: *error, description: "The basin is being deleted, the stream is closed to appends, or the idempotency key was used for other records."}
    "429": {$ref: "#/components/responses/S2Retry"}

paths:
  /streams/{stream}/records:
    parameters: [*stream]
    post:
      operationId: s2Append
      summary: Append a batch, or open an append session
      description: |
        A batch holds up to 1 MiB, and is stored whole or not at all. A record whose only header has an empty name is
        a command, `trim` or `fence`; a trim needs `stream:manage`.

        `s2s/proto` in `Content-Type` or `Accept` opens a session: the request is a run of framed protobuf batches,
        and the response has an acknowledgement for each, in order.
      security: [key: ["stream:publish"]]
      parameters:
        - *format
        - *onDemand
        - name: Idempotency-Key
          in: header
          description: |
            For 24 hours, a repeat with the same records gets the first answer and stores nothing. In a session, each batch
            is compared with the one at its place in the first request. A batch with `match_seq_num` is not compared.
          schema: {type: string, minLength: 1, maxLength: 128}
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: "#/components/schemas/S2Batch"}
            example: {records: [{body: "1234"}]}
          application/protobuf: *binary
          s2s/proto: *binary
      responses:
        "200":
          description: The batch is stored, or the session is open. `Accept` picks the type.
          headers:
            <<: *rate
            Idempotent-Replayed: {description: This is the answer to an earlier request., schema: {type: string, const: "true"}}
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [start, end, tail]
                properties:
                  start: {<<: *position, description: That of the batch's first record.}
                  end: {<<: *position, description: "The number after the batch's last record, and that record's time."}
                  tail: *position
            application/protobuf: {}
            s2s/proto: {}
        "408": {<<: *error, description: The body arrived too slowly. Nothing was written.}
        "412":
          description: A condition failed. The body has the stream's own value.
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                minProperties: 1
                maxProperties: 1
                properties: {seq_num_mismatch: *number, fencing_token_mismatch: {type: string}}
        "413": {<<: *error, description: "The body is too large, or has more records than a whole window of the key's rate limit."}
        "415": {<<: *error, description: The `Content-Encoding` is not supported.}
    get:
      operationId: s2Read
      summary: Read a batch, or open a read session
      description: |
        Send at most one of `seq_num`, `timestamp` and `tail_offset`. With none, the read starts at the tail.

        `Accept: text/event-stream` or `s2s/proto` opens a session. It follows the tail, except that under `/v1`
        one with `count`, `bytes` or `until` does so only if it has a `wait`.
      security: [key: ["stream:consume"], keyInQuery: ["stream:consume"]]
      parameters:
        - {name: seq_num, in: query, description: Starts at this record., schema: *number, example: 0}
        - {name: timestamp, in: query, description: Starts at the first record of this time or later., schema: *number}
        - {name: tail_offset, in: query, description: Starts this many records before the tail., schema: *number}
        - {name: clamp, in: query, description: Moves a start past the tail back to it., schema: {type: boolean, default: false}}
        - {name: count, in: query, description: The most records to return., schema: *number}
        - {name: bytes, in: query, description: The most metered bytes to return., schema: *number}
        - {name: until, in: query, description: Ends before the first record of this time or later., schema: *number}
        - name: wait
          in: query
          description: Seconds to wait at the tail for a record. Outside a session, at most 60 are used.
          schema: {type: integer, minimum: 0, maximum: 4294967295}
        - name: Last-Event-ID
          in: header
          description: Resumes an SSE session after this event.
          schema: {type: string, pattern: "^(-1|[0-9]+)(:[0-9]+:[0-9]+|,[0-9]+,[0-9]+)(@[0-9]+)?$"}
        - *format
        - *onDemand
      responses:
        "200":
          description: |
            One batch, or a session of them. `Accept` picks the type.

            SSE has the events `batch`, whose data is the JSON batch, `ping` and `error`. Under `/v1`, an id is
            `seq,count,bytes`, a ping tells the tail, and the data `[DONE]` ends the read. Otherwise an id is
            `seq:count:bytes`, a ping is empty, and the event `done` ends the read.
          headers: *rate
          content:
            application/json: {schema: {$ref: "#/components/schemas/S2ReadBatch"}}
            application/protobuf: {}
            text/event-stream: {}
            s2s/proto: {}
        "413": {<<: *error, description: The first record does not fit an S2S frame.}
        "416": {description: The read starts where nothing is written yet., content: *tail}
  /streams/{stream}/records/tail:
    parameters: [*stream]
    get:
      operationId: s2CheckTail
      summary: Get a stream's tail
      security: [key: ["stream:publish"], key: ["stream:consume"], key: ["stream:manage"]]
      parameters: [*onDemand]
      responses:
        "200": {description: The tail., headers: *rate, content: *tail}

components:
  parameters:
    S2Stream: {name: stream, in: path, required: true, schema: {$ref: "#/components/schemas/StreamName"}, example: orders}
    S2Format:
      name: S2-Format
      in: header
      description: How JSON carries bodies and headers. The default is `raw` under `/v1`, and otherwise `base64`. `utf8` means `raw`.
      schema: {type: string, enum: [raw, utf8, base64]}
    S2StreamConfig:
      name: S2-Stream-Config
      in: header
      description: The stream's settings, in case its basin creates it for this request.
      content: {application/json: {schema: {$ref: "#/components/schemas/S2StreamChange"}}}
  schemas:
    S2Number: {type: integer, format: uint64, minimum: 0, maximum: 18446744073709551615}
    S2Position:
      type: object
      additionalProperties: false
      required: [seq_num, timestamp]
      properties: {seq_num: *number, timestamp: *number}
    S2Tail:
      type: object
      additionalProperties: false
      required: [tail]
      properties:
        tail: {<<: *position, description: "The next record's number, and the last one's time."}
    S2Batch:
      type: object
      required: [records]
      properties:
        records:
          type: array
          minItems: 1
          maxItems: 1000
          items:
            type: object
            properties:
              timestamp: {<<: *optionalNumber, description: "The writer's time, usually in Unix milliseconds."}
              headers: {<<: *headers, type: [array, "null"]}
              body: {type: [string, "null"], description: Must be JSON if the stream's type is.}
        match_seq_num: {<<: *optionalNumber, description: Appends only if the first record would get this number.}
        fencing_token: {type: [string, "null"], maxLength: 36, description: Appends only if this is the stream's token.}
    S2ReadBatch:
      type: object
      additionalProperties: false
      required: [records]
      properties:
        records:
          type: array
          maxItems: 1000
          items:
            type: object
            additionalProperties: false
            required: [seq_num, timestamp]
            properties: {seq_num: *number, timestamp: *number, headers: *headers, body: {type: string}}
        tail: *position
