x-anchors:
  - &missing {$ref: "#/components/responses/Error404"}
  - &conflict {$ref: "#/components/responses/Error409"}
  - &tooLarge {$ref: "#/components/responses/Error413"}
  - &encoding {$ref: "#/components/responses/Error415"}
  - &admin [key: [admin]]
  - &keyID {name: id, in: path, required: true, description: The key's id., schema: {type: string, minLength: 1, maxLength: 96}, example: reporting}
  - &permissions {type: array, items: {type: string, enum: ["stream:publish", "stream:consume", "stream:manage"]}}
  - &plan {type: string, enum: [free, pro, enterprise, unlimited], default: unlimited}
  - &namespace {$ref: "#/components/schemas/NamespaceName"}
  - &rates {$ref: "#/components/schemas/Rates"}
  - &rate {type: [integer, "null"], minimum: 1, maximum: 2147483647}
  - &limits {description: The limits in force., content: {application/json: {schema: {$ref: "#/components/schemas/Limits"}}}}
  - &setLimits
    description: Replaces all that was set here. A key's limits come before a stream's, then a namespace's, then the plan's.
    security: *admin
    requestBody:
      required: true
      content:
        application/json:
          schema: {type: object, additionalProperties: false, minProperties: 1, properties: {publish: *rates, consume: *rates}}
          example: {publish: {requests_per_minute: 500}}
    responses: {"200": *limits, "404": *missing, "409": *conflict, "413": *tooLarge, "415": *encoding}
  - &getLimits
    security: *admin
    responses: {"200": *limits, "404": *missing}
  - &deleteLimits
    security: *admin
    responses: {"204": {description: The limits are removed.}, "404": *missing}

x-every-operation:
  tags: [Keys and limits]
  responses:
    "400": {$ref: "#/components/responses/Error400"}
    "401": {$ref: "#/components/responses/Error401"}
    "403": {$ref: "#/components/responses/Error403"}
    "500": {$ref: "#/components/responses/Error500"}
    "503": {$ref: "#/components/responses/Error503"}

paths:
  /v2/keys:
    post:
      operationId: issueKey
      summary: Issue a key
      security: *admin
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              required: [permissions]
              properties:
                permissions: {<<: *permissions, minItems: 1, maxItems: 100}
                streams:
                  type: array
                  minItems: 1
                  maxItems: 100
                  items: {type: string, minLength: 1}
                  description: Names, ids, or prefixes that end in `*`. The default is every stream.
                namespace: *namespace
                plan: *plan
                expires_at: {$ref: "#/components/schemas/OptionalTime"}
                ip_allowlist: {type: array, maxItems: 100, items: {type: string}, description: Addresses or CIDR ranges.}
            example: {permissions: ["stream:consume"], streams: [orders, logs-*], plan: pro}
      responses:
        "201":
          description: The key, with its secret, which is not shown again.
          headers: {Location: {description: The key's URL., required: true, schema: {type: string}}}
          content: {application/json: {schema: {$ref: "#/components/schemas/IssuedKey"}}}
        "404": *missing
        "413": *tooLarge
        "415": *encoding
    get:
      operationId: listKeys
      summary: List keys, S2 access tokens among them
      security: *admin
      parameters: [$ref: "#/components/parameters/ListCursor", $ref: "#/components/parameters/Limit"]
      responses:
        "200":
          description: A page of keys, in the order of their ids.
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [keys, pagination]
                properties:
                  keys: {type: array, items: {$ref: "#/components/schemas/Key"}}
                  pagination: {$ref: "#/components/schemas/Pagination"}
  /v2/keys/{id}:
    parameters: [*keyID]
    get:
      operationId: getKey
      summary: Get a key, without its secret
      security: *admin
      responses:
        "200": {description: The key., content: {application/json: {schema: {$ref: "#/components/schemas/Key"}}}}
        "404": *missing
    delete:
      operationId: revokeKey
      summary: Revoke a key
      security: *admin
      responses:
        "204": {description: The key is revoked.}
        "404": *missing
  /v2/limits:
    get:
      operationId: listLimits
      summary: List all custom rate limits
      security: *admin
      responses:
        "200":
          description: All of them.
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [limits]
                properties: {limits: {type: array, items: {$ref: "#/components/schemas/Limits"}}}
  /v2/limits/keys/{id}:
    parameters: [*keyID]
    put: {<<: *setLimits, operationId: setKeyLimits, summary: Set a key's rate limits}
    get: {<<: *getLimits, operationId: getKeyLimits, summary: Get a key's rate limits}
    delete: {<<: *deleteLimits, operationId: deleteKeyLimits, summary: Remove a key's rate limits}
  /v2/limits/streams/{name}:
    parameters:
      - name: name
        in: path
        required: true
        description: The stream's name or id.
        x-multi-segment: true
        schema: {$ref: "#/components/schemas/StreamName"}
        example: orders
    put: {<<: *setLimits, operationId: setStreamLimits, summary: Set each key's rate limits on a stream}
    get: {<<: *getLimits, operationId: getStreamLimits, summary: Get a stream's rate limits}
    delete: {<<: *deleteLimits, operationId: deleteStreamLimits, summary: Remove a stream's rate limits}
  /v2/limits/namespaces/{name}:
    parameters:
      - {name: name, in: path, required: true, schema: *namespace, example: team-sales}
    put: {<<: *setLimits, operationId: setNamespaceLimits, summary: Set each key's rate limits on each stream of a namespace}
    get: {<<: *getLimits, operationId: getNamespaceLimits, summary: Get a namespace's rate limits}
    delete: {<<: *deleteLimits, operationId: deleteNamespaceLimits, summary: Remove a namespace's rate limits}

components:
  schemas:
    Key:
      type: object
      additionalProperties: false
      required: [id, permissions, streams, namespace, plan, ip_allowlist, created_at, expires_at]
      properties: &key
        id: {type: string, minLength: 1}
        permissions: *permissions
        streams: {type: array, items: {type: string}}
        namespace: *namespace
        plan: *plan
        ip_allowlist: {type: array, items: {type: string}}
        created_at: {$ref: "#/components/schemas/Time"}
        expires_at: {$ref: "#/components/schemas/OptionalTime"}
    IssuedKey:
      type: object
      additionalProperties: false
      required: [id, key, permissions, streams, namespace, plan, ip_allowlist, created_at, expires_at]
      properties: {<<: *key, key: {type: string, minLength: 1, description: The secret to send as a bearer token.}}
    Rates:
      type: object
      additionalProperties: false
      description: Null leaves a number to the next rule, and 2147483647 means no limit.
      properties: {requests_per_minute: *rate, events_per_minute: *rate}
    Limits:
      type: object
      additionalProperties: false
      description: They apply to `key_id`, to `stream` in `namespace`, or to all of `namespace`.
      required: [publish, consume]
      properties:
        key_id: {type: string}
        namespace: *namespace
        stream: {$ref: "#/components/schemas/StreamName"}
        publish: *rates
        consume: *rates
