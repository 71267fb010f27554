x-anchors:
  - &rate
    X-RateLimit-Limit: {$ref: "#/components/headers/RateLimit"}
    X-RateLimit-Remaining: {$ref: "#/components/headers/RateRemaining"}
    X-RateLimit-Reset: {$ref: "#/components/headers/RateReset"}
  - &error {$ref: "#/components/responses/ActyxError"}
  - &retry {$ref: "#/components/responses/ActyxRetry"}
  - &unacceptable {<<: *error, description: "`Accept` rules out the route's one type."}
  - &sending
    "406": *unacceptable
    "413": {<<: *error, description: The body is too large.}
    "415": {<<: *error, description: "The body is not sent as JSON, or its `Content-Encoding` is not supported."}
    "429": *retry
  - &consume [appToken: ["stream:consume"], key: ["stream:consume"], keyInQuery: ["stream:consume"]]
  - &either [appToken: [], key: ["stream:publish"], key: ["stream:consume"], keyInQuery: []]
  - &count {$ref: "#/components/schemas/Count"}
  - &offsets {$ref: "#/components/schemas/ActyxOffsets"}
  - &bound {type: [object, "null"], additionalProperties: {type: [integer, "null"]}}
  - &place {$ref: "#/components/schemas/ActyxPlace"}
  - &micros {<<: *count, description: In Unix microseconds.}
  - &placed {lamport: *count, stream: {type: string}, offset: *count}
  - &read
    query: {type: string, description: "In AQL, such as `FROM 'order' FILTER _.total > 100`."}
    lowerBound: {<<: *bound, description: An offset for each stream id. Reads only events after them.}
  - &results
    <<: *sending
    "200":
      description: One result a line. An empty line keeps the connection alive, and a line with a `code` is an error that ends the response.
      headers: *rate
      content: {application/x-ndjson: {x-line-schema: {$ref: "#/components/schemas/ActyxResult"}}}
    "404": {<<: *error, description: A stream was deleted during the read.}
    "409": {<<: *error, description: "The namespace has too many queryable streams, or a record cannot be shown as an event."}
    "418": {<<: *error, description: "The query is valid, but uses a feature that this route does not take."}
  - &handshake
    content:
      application/json: {schema: {$ref: "#/components/schemas/ActyxError"}}
      text/plain: {schema: {type: string, description: What is wrong with the handshake.}}

x-every-operation:
  tags: [Actyx Events]
  responses:
    "400": {<<: *error, description: "The body, the query or a header is not acceptable."}
    "401": {$ref: "#/components/responses/ActyxUnauthenticated"}
    "403": {<<: *error, description: The key may not do this.}
    "500": {<<: *error, description: "A fault in the server, or damaged data."}
    "503": *retry

paths:
  /api/v2/auth:
    post:
      operationId: actyxAuthenticate
      summary: Exchange a key and an app's manifest for a token
      security: [key: ["stream:publish"], key: ["stream:consume"], {}]
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [appId, displayName, version]
              properties:
                appId: {type: string, maxLength: 253, pattern: '^[a-z0-9-]+(\.[a-z0-9-]+)*$'}
                displayName: {type: string}
                version: {type: string}
                signature: {type: [string, "null"], description: "The API key, if no header has it."}
            example: {appId: com.example.shop, displayName: Shop, version: 1.0.0}
      responses:
        <<: *sending
        "200":
          description: The token.
          headers: *rate
          content:
            application/json:
              schema: {type: object, additionalProperties: false, required: [token], properties: {token: {type: string, minLength: 1}}}
  /api/v2/node/id:
    get:
      operationId: actyxNodeID
      summary: Get the node id of the default namespace
      security: []
      responses:
        "200": {description: The id., content: {text/plain: {schema: {type: string}}}}
        "406": *unacceptable
  /api/v2/node/info:
    get:
      operationId: actyxNodeInfo
      summary: Get the frontend's uptime, and the version of Actyx that it serves
      security: *either
      responses:
        "200":
          description: The facts.
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [connectedNodes, uptime, version]
                properties:
                  connectedNodes: {type: integer, const: 1}
                  uptime: {type: object, additionalProperties: false, required: [secs, nanos], properties: {secs: *count, nanos: *count}}
                  version: {type: string}
        "406": *unacceptable
  /api/v2/events:
    get:
      operationId: actyxOpenSocket
      summary: Open a WebSocket for the five routes beneath this path
      description: |
        The URL's whole query may be the token. The client sends `{"type": "request", "serviceId", "requestId", "payload"}`,
        with the last part of a route's path and its body, or `{"type": "cancel", "requestId"}`. The server answers
        each request with messages of the type `next`, and then one `complete` or `error`.
      security: *either
      responses:
        "101": {description: The WebSocket is open.}
        "400": {<<: *handshake, description: A header is not acceptable.}
        "426": {<<: *handshake, description: The request is not a WebSocket handshake over HTTP/1.1.}
        "429": *retry
  /api/v2/events/offsets:
    get:
      operationId: actyxOffsets
      summary: Get the last offset of each queryable stream
      security: *consume
      responses:
        "200":
          description: The offsets.
          headers: *rate
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [present, toReplicate]
                properties:
                  present: *offsets
                  toReplicate: {type: object, maxProperties: 0, description: Every frontend sees every event at once.}
        "406": *unacceptable
        "409": {<<: *error, description: The namespace has too many queryable streams.}
        "429": *retry
  /api/v2/events/publish:
    post:
      operationId: actyxPublish
      summary: Publish tagged events
      description: All of them are stored in the stream `tagged`, or none is.
      security: [appToken: ["stream:publish"], key: ["stream:publish"], keyInQuery: ["stream:publish"]]
      parameters:
        - name: Idempotency-Key
          in: header
          description: For 24 hours, a repeat by the same app with the same body gets the first answer and stores nothing.
          schema: {type: string, minLength: 1, maxLength: 128}
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [data]
              properties:
                data:
                  type: array
                  maxItems: 10000
                  items:
                    type: object
                    required: [tags, payload]
                    properties:
                      tags: {type: array, maxItems: 256, items: {type: string, minLength: 1, maxLength: 1024}}
                      payload: {description: Any JSON value of at most 1 MiB.}
            example: {data: [{tags: [order], payload: {total: 120}}]}
      responses:
        <<: *sending
        "200":
          description: Where each event is stored.
          headers:
            <<: *rate
            Idempotent-Replayed: {description: This is the answer to an earlier request., schema: {type: string, const: "true"}}
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [data]
                properties:
                  data:
                    type: array
                    items:
                      type: object
                      additionalProperties: false
                      required: [lamport, stream, offset, timestamp]
                      properties: {<<: *placed, timestamp: *micros}
        "404": {<<: *error, description: The stream was deleted during the request.}
        "409": {<<: *error, description: "The stream is closed, fenced or not queryable, the namespace is being deleted, or the idempotency key was used for another body."}
        "410": {<<: *error, description: "The stream was deleted, and is kept only for its forks."}
  /api/v2/events/query:
    post:
      operationId: actyxQuery
      summary: Run a query over the events that are stored
      security: *consume
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [query, order]
              properties:
                <<: *read
                upperBound: {<<: *bound, description: "Reads only events up to these offsets. If one is past the present, the only result is an error `diagnostic`."}
                order: {type: string, enum: [asc, desc, stream-asc]}
            example: {query: FROM allEvents, order: asc}
      responses: *results
  /api/v2/events/subscribe:
    post:
      operationId: actyxSubscribe
      summary: Run a query, and go on with new events
      security: *consume
      requestBody:
        required: true
        content:
          application/json:
            schema: {type: object, required: [query], properties: *read}
            example: {query: FROM 'order' SELECT _.total}
      responses: *results
  /api/v2/events/subscribe_monotonic:
    post:
      operationId: actyxSubscribeMonotonic
      summary: Subscribe in strict order
      description: If an event sorts before one that was delivered, a `timeTravel` line ends the response.
      security: *consume
      requestBody:
        required: true
        content:
          application/json:
            schema: {type: object, required: [query, session], properties: {<<: *read, session: {type: string}}}
            example: {query: FROM 'order', session: shop-1}
      responses: *results

components:
  schemas:
    ActyxOffsets: {type: object, additionalProperties: {type: integer}, description: An offset for each stream id.}
    ActyxPlace: {type: object, additionalProperties: false, required: [lamport, stream, offset], properties: *placed}
    ActyxResult:
      anyOf:
        - title: Event
          type: object
          additionalProperties: false
          required: [type, lamport, stream, offset, timestamp, tags, appId, payload]
          properties:
            <<: *placed
            type: {type: string, enum: [event, antiEvent], description: An `antiEvent` takes back an earlier result.}
            timestamp: *micros
            tags: {type: array, items: {type: string}}
            appId: {type: string}
            payload: {description: Any JSON value.}
            caughtUp: {type: boolean, description: Only in a monotonic subscription.}
            fromKey: {<<: *place, description: The first of the events that an aggregate was made from.}
            toKey: *place
            fromTime: *micros
            toTime: *micros
        - title: Offsets
          type: object
          additionalProperties: false
          required: [type, offsets]
          properties: {type: {type: string, const: offsets}, offsets: *offsets}
        - title: Diagnostic
          type: object
          additionalProperties: false
          required: [type, severity, message]
          properties: {type: {type: string, const: diagnostic}, severity: {type: string, enum: [warning, error]}, message: {type: string}}
        - title: Time travel
          type: object
          additionalProperties: false
          required: [type, newStart]
          properties: {type: {type: string, const: timeTravel}, newStart: *place}
        - $ref: "#/components/schemas/ActyxError"
