x-anchors:
  - &error {$ref: "#/components/responses/PlainError"}
  - &retry {$ref: "#/components/responses/PlainRetry"}
  - &missing {<<: *error, description: There is no such stream.}
  - &deleted {<<: *error, description: "The stream was deleted, and is kept only for its forks."}
  - &tooLarge {<<: *error, description: "The body is too large, or has more records than the key's limit allows in a whole window."}
  - &encoding {<<: *error, description: The `Content-Encoding` is not supported.}
  - &offset {$ref: "#/components/schemas/DurableOffset"}
  - &safeInteger {type: integer, minimum: 0, maximum: 9007199254740991}
  - &storedText {type: string, minLength: 1, maxLength: 256}
  - &flag {type: string, const: "true"}
  - &nextOffset {description: Where the next read starts., required: true, schema: *offset}
  - &position
    Stream-Next-Offset: *nextOffset
    Stream-Closed: {description: The stream ends at that offset for good., schema: *flag}
    X-RateLimit-Limit: {$ref: "#/components/headers/RateLimit"}
    X-RateLimit-Remaining: {$ref: "#/components/headers/RateRemaining"}
    X-RateLimit-Reset: {$ref: "#/components/headers/RateReset"}
  - &progress
    <<: *position
    Stream-Up-To-Date: {description: Nothing follows yet., schema: *flag}
    Stream-Cursor: {description: To send as `cursor` in the next long poll., schema: {type: string, pattern: "^[0-9]+$"}}
    ETag: {description: For `If-None-Match`., schema: {type: string}}
  - &appended
    <<: *position
    Producer-Epoch: {description: The producer's epoch., schema: *safeInteger}
    Producer-Seq: {description: The highest number accepted in that epoch., schema: *safeInteger}
    Idempotent-Replayed: {description: This is the answer to an earlier request with the same idempotency key., schema: *flag}
  - &ifMatch {name: If-Match, in: header, description: "The offset at which the stream must end, in quotes, or the `ETag` of a read that reached the tail.", schema: {type: string}}
  - &wrongTail
    description: The stream does not end where `If-Match` says.
    headers: {<<: *position, X-Request-Id: &requestID {$ref: "#/components/headers/RequestID"}}
    content: &text {text/plain: {schema: {type: string}}}
  - &close {name: Stream-Closed, in: header, description: "Closes the stream for good, after any body.", schema: {type: boolean}}
  - &records
    application/json:
      schema: {description: "One message, or an array with one message in each element."}
      example: [{order: 17}, {order: 18}]
    "*/*":
      schema: {type: string, format: binary, description: One record.}

x-every-operation:
  tags: [Durable Streams]
  responses:
    "400": {<<: *error, description: "The name, a parameter, a header or the body is not acceptable."}
    "401": {$ref: "#/components/responses/PlainUnauthenticated"}
    "403": {<<: *error, description: The key may not do this.}
    "500": {<<: *error, description: "A fault in the server, or damaged data."}
    "503": *retry

paths:
  /v1/stream/{name}:
    parameters:
      - {name: name, in: path, required: true, x-multi-segment: true, schema: {$ref: "#/components/schemas/StreamName"}, example: orders}
    put:
      operationId: durableCreate
      summary: Create a stream, or a fork of one
      description: The stream takes the request's `Content-Type`. A body becomes its first records.
      security: [key: ["stream:publish"], key: ["stream:manage"]]
      parameters:
        - {name: Stream-TTL, in: header, description: Seconds that the stream lives without a read or write., schema: &ttl {type: integer, minimum: 0, maximum: 3153600000}}
        - {name: Stream-Expires-At, in: header, description: When the stream is deleted. Not with `Stream-TTL`., schema: &expiry {type: string, format: date-time}}
        - {name: Stream-Storage-Class, in: header, schema: {$ref: "#/components/schemas/StorageClass"}}
        - {name: Stream-Forked-From, in: header, description: The path of the stream to fork., schema: {type: string, pattern: "^/v1/stream/.+$"}}
        - {name: Stream-Fork-Offset, in: header, description: Where the fork leaves its source. The default is the tail., schema: {$ref: "#/components/schemas/DurableStart"}}
        - {name: Stream-Fork-Sub-Offset, in: header, description: "How many more JSON messages, or bytes of the next record, the fork inherits.", schema: *safeInteger}
        - {name: If-None-Match, in: header, description: "`*` refuses a stream that exists.", schema: {type: string}}
        - *close
      requestBody: {content: *records}
      responses:
        "200":
          description: The stream exists with the same settings. The body is empty, and has the stream's type.
          headers: *position
          content: {"*/*": {}}
        "201":
          description: The stream was created. The body is empty, and has the stream's type.
          headers: {<<: *position, Location: {description: The stream's URL., required: true, schema: {type: string}}}
          content: {"*/*": {}}
        "404": {<<: *error, description: The source of the fork does not exist.}
        "409": {<<: *error, description: "The stream exists with other settings, or a name or the namespace is being deleted."}
        "410": {<<: *error, description: The source no longer holds the fork's offset.}
        "412": {<<: *error, description: "The stream exists, and `If-None-Match` is `*`."}
        "413": *tooLarge
        "415": *encoding
        "429": *retry
    post:
      operationId: durableAppend
      summary: Append to a stream, or close it
      description: |
        The `Content-Type` must be the stream's. A JSON stream also takes `application/x-ndjson`, with a record on each line.
        With all three producer headers, or with an `Idempotency-Key`, a repeated append is stored once.
      security: [key: ["stream:publish"]]
      parameters:
        - {name: Producer-Id, in: header, description: Names the writer., schema: *storedText}
        - {name: Producer-Epoch, in: header, description: A higher epoch shuts out the writer's earlier runs., schema: *safeInteger}
        - {name: Producer-Seq, in: header, description: Counts the requests of an epoch from 0., schema: *safeInteger}
        - {name: Producer-If-Epoch, in: header, description: "Must be the producer's epoch before this append, or 0 if it has none.", schema: *safeInteger}
        - {name: Stream-Seq, in: header, description: Must sort bytewise after the last that the stream accepted., schema: *storedText}
        - {name: Idempotency-Key, in: header, description: Makes a repeat harmless for 24 hours. Producer headers take its place., schema: {type: string, minLength: 1, maxLength: 128}}
        - *ifMatch
        - *close
      requestBody: {description: May be empty only to close the stream., content: *records}
      responses:
        "200": {description: A producer's new records are stored., headers: *appended}
        "204": {description: "The records are stored or the stream is closed, now or by an earlier attempt.", headers: *appended}
        "403":
          description: The key may not do this, or the producer's epoch is stale or not the expected one.
          headers:
            X-Request-Id: *requestID
            Producer-Epoch: {description: The current epoch., schema: *safeInteger}
          content: *text
        "404": *missing
        "409":
          description: The stream is closed, fenced or of another type, a sequence number is out of order, or the idempotency key was used for other content.
          headers:
            X-Request-Id: *requestID
            Stream-Closed: {description: The stream is closed., schema: *flag}
            Stream-Next-Offset: {description: The end of the closed stream., schema: *offset}
            Producer-Expected-Seq: {description: The number that must come next., schema: *safeInteger}
            Producer-Received-Seq: {description: The number that came., schema: *safeInteger}
          content: *text
        "410": *deleted
        "412": *wrongTail
        "413": *tooLarge
        "415": *encoding
        "429": *retry
    get:
      operationId: durableRead
      summary: Read a stream, or follow it
      security: [key: ["stream:consume"], keyInQuery: ["stream:consume"]]
      parameters:
        - {name: offset, in: query, description: Required with `live`., schema: {$ref: "#/components/schemas/DurableStart"}, example: "-1"}
        - {name: live, in: query, description: Waits for records at the tail., schema: {type: string, enum: [long-poll, sse]}}
        - {name: cursor, in: query, description: The cursor of the last live response., schema: {type: string}}
        - {name: If-None-Match, in: header, description: The `ETag` of a page that the client has., schema: {type: string}}
        - {name: Last-Event-ID, in: header, description: "With `live=sse`, the id of the last event. It takes the place of `offset`.", schema: {type: string}}
      responses:
        "200":
          description: |
            The records up to the tail, in the stream's own type: about 256 MiB at most, or 1 MiB for a long poll.

            With `live=sse`, each `data` event holds a page, and a `control` event follows it with the JSON fields
            `streamNextOffset`, `streamCursor`, `upToDate` and `streamClosed`. Every event has an id.
          headers:
            <<: *progress
            Stream-Next-Offset: {<<: *nextOffset, required: false, description: Where the next read starts. Only SSE leaves it out.}
            Stream-SSE-Data-Encoding: {description: Set if the stream is neither text nor JSON., schema: {type: string, const: base64}}
          content:
            application/json: {schema: {type: array, description: The messages.}, example: [{order: 17}]}
            text/event-stream: {}
            "*/*": {}
        "204": {description: "The long poll ran out of time, or the client has all of a closed stream.", headers: *progress}
        "304": {description: The page is the one that the client has., headers: *progress}
        "404": *missing
        "410": {<<: *error, description: "The stream was deleted, no longer holds the offset, or is not the one that gave it out."}
        "429": *retry
    head:
      operationId: durableDescribe
      summary: Get a stream's tail and settings
      security: [key: ["stream:publish"], key: ["stream:consume"], key: ["stream:manage"]]
      responses:
        "200":
          description: The stream exists. `Content-Type` is its type.
          headers:
            <<: *position
            Stream-Storage-Class: {required: true, schema: {$ref: "#/components/schemas/StorageClass"}}
            Stream-TTL: {schema: *ttl}
            Stream-Expires-At: {schema: *expiry}
        "404": *missing
        "410": *deleted
        "429": *retry
    delete:
      operationId: durableDelete
      summary: Delete a stream
      security: [key: ["stream:manage"]]
      parameters: [*ifMatch]
      responses:
        "204": {description: The stream is deleted.}
        "404": *missing
        "410": *deleted
        "412": *wrongTail

components:
  schemas:
    DurableOffset: {type: string, pattern: "^(0{16}|1_[0-9a-f]{16})_[0-9]{16}$", description: A place in a stream. Later places sort later.}
    DurableStart:
      type: string
      pattern: "^(-1|now|(0{16}|1_[0-9a-f]{16})_([0-9]{16}_[0-9a-f]{2,6}_)?[0-9]{16}(_closed)?)$"
      description: An offset, `-1` for the oldest record, or `now` for the tail.
