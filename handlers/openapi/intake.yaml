x-anchors:
  - &rate
    X-RateLimit-Limit: {$ref: "#/components/headers/RateLimit"}
    X-RateLimit-Remaining: {$ref: "#/components/headers/RateRemaining"}
    X-RateLimit-Reset: {$ref: "#/components/headers/RateReset"}
  - &error {$ref: "#/components/responses/IntakeError"}
  - &retry {$ref: "#/components/responses/IntakeRetry"}
  - &text {type: string, minLength: 1, maxLength: 256}
  - &id {$ref: "#/components/schemas/EventID"}
  - &cloudEvent {$ref: "#/components/schemas/CloudEvent"}
  - &optional {type: [string, "null"]}

x-every-operation:
  tags: [Event Intake]
  responses:
    "400": {<<: *error, description: The body or a header is not acceptable.}
    "401": {$ref: "#/components/responses/IntakeUnauthenticated"}
    "403": {<<: *error, description: The key may not do this.}
    "429": *retry
    "500": {<<: *error, description: "A fault in the server, or damaged data."}
    "503": *retry

paths:
  /v1/events:
    post:
      operationId: submitEvent
      summary: Submit one event, or CloudEvents
      description: >-
        They go to the stream `intake`, which the first event creates. A request with the header `ce-specversion` is
        a CloudEvent in the binary mode: its attributes are the `ce-` headers, and its body is data of any type, or none.
      security: [key: ["stream:publish"]]
      parameters:
        - name: Idempotency-Key
          in: header
          description: Serves as `idempotency_key` for a body that has none. It is ignored for CloudEvents.
          schema: {type: string}
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [event_type, occurred_at, data]
              properties:
                event_type: *text
                occurred_at: {$ref: "#/components/schemas/SentTime"}
                idempotency_key:
                  <<: *text
                  type: [string, "null"]
                  description: Required without the header `Idempotency-Key`. For 24 hours, a repeat of the event gets the first `event_id`.
                data: {type: object, description: At most 1 MiB.}
            example: {event_type: invoice.paid, occurred_at: "2026-03-14T10:23:45Z", idempotency_key: invoice-17-paid, data: {invoice: 17}}
          application/cloudevents+json:
            schema: *cloudEvent
            example: {specversion: "1.0", source: /billing, id: invoice-17-paid, type: invoice.paid, data: {invoice: 17}}
          application/cloudevents-batch+json:
            schema: {type: array, maxItems: 1000, items: *cloudEvent}
            example: [{specversion: "1.0", source: /billing, id: invoice-18-paid, type: invoice.paid, data: {invoice: 18}}]
      responses:
        "202":
          description: Each event is stored, now or by an earlier attempt.
          headers:
            <<: *rate
            Idempotent-Replayed: {description: Earlier requests had stored it all., schema: {type: string, const: "true"}}
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [status]
                oneOf: [required: [event_id], required: [event_ids]]
                properties:
                  status: {type: string, const: accepted}
                  event_id: *id
                  event_ids: {type: array, items: *id, description: "For a batch, in the order of the request."}
        "404": {<<: *error, description: "The stream does not exist, and the key may not create it."}
        "409": {<<: *error, description: "The idempotency key was used for another event, or the stream takes no events."}
        "410": {<<: *error, description: "The stream was deleted, and is kept only for its forks."}
        "413": {<<: *error, description: The body is too large.}
        "415": {<<: *error, description: "The event format, the charset or the content encoding is not supported."}
  /v1/events/{event_id}:
    parameters:
      - {name: event_id, in: path, required: true, schema: *id, example: evt_00000000000000010000000000000000}
    get:
      operationId: getEvent
      summary: Find an event of any stream by its id
      security: [key: ["stream:consume"], keyInQuery: ["stream:consume"]]
      responses:
        "200":
          description: The event.
          headers: *rate
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [event_id, event_type, occurred_at, data]
                properties:
                  event_id: *id
                  event_type: {type: string, description: Empty for a record that another API wrote without one.}
                  occurred_at: {type: string, description: "The time that the writer gave, or else the time of storing."}
                  data: {description: "An object, or any JSON value if another API wrote it."}
                  cloudevent: *cloudEvent
        "404": {<<: *error, description: "There is no such event, or the key may not read its stream."}
        "409": {<<: *error, description: The record is not JSON with UTF-8 headers.}

components:
  schemas:
    CloudEvent:
      type: object
      description: A CloudEvent in the JSON format. Other members are extension attributes. `source` and `id` are its idempotency key.
      required: [specversion, id, source, type]
      propertyNames: {pattern: "^[A-Za-z0-9_.-]{1,128}$"}
      properties:
        specversion: {type: string, enum: ["1.0", "0.3"]}
        id: {type: string, minLength: 1}
        source: {type: string, minLength: 1}
        type: *text
        time: {$ref: "#/components/schemas/OptionalTime"}
        subject: *optional
        dataschema: *optional
        datacontenttype: *optional
        data: {description: Any JSON value of at most 1 MiB. Not with `data_base64`.}
        data_base64: {<<: *optional, pattern: "^[A-Za-z0-9+/\\r\\n]*[=\\r\\n]*$", description: At most 1 MiB once decoded.}
