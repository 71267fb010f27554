x-also-under: /v1

x-anchors:
  - &error {$ref: "#/components/responses/S2Error"}
  - &missing {<<: *error, description: What the code names does not exist.}
  - &conflict {<<: *error, description: "The name is taken, or the basin is being deleted or must be kept."}
  - &slow {<<: *error, description: The body arrived too slowly.}
  - &tooLarge {<<: *error, description: The body is too large.}
  - &encoding {<<: *error, description: The `Content-Encoding` is not supported.}
  - &finding {"404": *missing, "409": *conflict}
  - &sending {<<: *finding, "408": *slow, "413": *tooLarge, "415": *encoding}
  - &admin [key: [admin]]
  - &manage [key: ["stream:manage"]]
  - &inspect [key: ["stream:consume"], key: ["stream:manage"]]
  - &listing
    - {name: prefix, in: query, description: Lists only names that start so., schema: {type: string, maxLength: 512}}
    - {name: start_after, in: query, description: Lists only names that sort after this., schema: {type: string, maxLength: 512}}
    - {name: limit, in: query, description: "The most to return. 0, or over 1,000, means 1,000.", schema: {$ref: "#/components/schemas/S2Number"}}
  - &once
    - {name: S2-Request-Token, in: header, description: A repeat with the same token and settings gets the first answer., schema: {type: string, maxLength: 36}}
  - &result
    S2-Provision-Result: {description: What the request did., required: true, schema: {type: string, enum: [created, updated, noop]}}
  - &stream {headers: *result, content: {application/json: {schema: {$ref: "#/components/schemas/S2StreamInfo"}}}}
  - &basin {headers: *result, content: {application/json: {schema: {$ref: "#/components/schemas/S2BasinInfo"}}}}
  - &streamConfig {description: The stream's settings., content: {application/json: {schema: {$ref: "#/components/schemas/S2StreamConfig"}}}}
  - &basinConfig {description: The basin's settings., content: {application/json: {schema: {$ref: "#/components/schemas/S2BasinConfig"}}}}
  - &streamChange
    content:
      application/json:
        schema: {$ref: "#/components/schemas/S2StreamChange"}
        example: {retention_policy: {age: 604800}}
  - &basinName {name: basin, in: path, required: true, schema: {$ref: "#/components/schemas/NamespaceName"}, example: team-sales}
  - &notOffered
    description: Millrace does not offer this part of S2.
    security: []
    responses:
      "400": {<<: *error, description: "`S2-Encryption-Key` was sent."}
      "404": {<<: *error, description: "Always, with the code `not_implemented`."}

x-every-operation:
  tags: [S2 management]
  responses:
    "400": {<<: *error, description: "The path, a parameter, a header or the body is malformed, or `S2-Encryption-Key` was sent."}
    "401": {$ref: "#/components/responses/S2Unauthenticated"}
    "403": {<<: *error, description: The key may not do this.}
    "422": {<<: *error, description: "The request is well formed, but not acceptable."}
    "500": {<<: *error, description: "A fault in the server, or damaged data."}
    "503": {$ref: "#/components/responses/S2Retry"}

paths:
  /streams:
    get:
      operationId: s2ListStreams
      summary: List a basin's streams
      security: *inspect
      parameters: *listing
      responses:
        <<: *finding
        "200":
          description: A page of streams, in the order of their names.
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [streams, has_more]
                properties: {streams: {type: array, items: {$ref: "#/components/schemas/S2StreamInfo"}}, has_more: {type: boolean}}
    post:
      operationId: s2CreateStream
      summary: Create a stream
      security: *manage
      parameters: *once
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [stream]
              properties: {stream: {$ref: "#/components/schemas/StreamName"}, config: {$ref: "#/components/schemas/S2StreamChange"}}
            example: {stream: builds/17, config: {storage_class: express}}
      responses: {<<: *sending, "201": {<<: *stream, description: The new stream.}}
  /streams/{stream}:
    parameters: [$ref: "#/components/parameters/S2Stream"]
    put:
      operationId: s2EnsureStream
      summary: Ensure that a stream exists with exactly these settings
      security: *manage
      requestBody: *streamChange
      responses: {<<: *sending, "200": {<<: *stream, description: The stream existed.}, "201": {<<: *stream, description: The new stream.}}
    get:
      operationId: s2GetStream
      summary: Get a stream's settings
      security: *inspect
      responses: {<<: *finding, "200": *streamConfig}
    patch:
      operationId: s2UpdateStream
      summary: Change some of a stream's settings
      security: *manage
      requestBody: *streamChange
      responses: {<<: *sending, "200": *streamConfig}
    delete:
      operationId: s2DeleteStream
      summary: Delete a stream
      security: *manage
      responses: {<<: *finding, "202": {description: "The stream is deleted, and its name is free."}}

  /basins:
    get:
      operationId: s2ListBasins
      summary: List basins
      security: *admin
      parameters: *listing
      responses:
        "200":
          description: A page of basins, in the order of their names.
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [basins, has_more]
                properties: {basins: {type: array, items: {$ref: "#/components/schemas/S2BasinInfo"}}, has_more: {type: boolean}}
    post:
      operationId: s2CreateBasin
      summary: Create a basin
      security: *admin
      parameters: *once
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [basin]
              properties:
                basin: {$ref: "#/components/schemas/NamespaceName", minLength: 8}
                config: {$ref: "#/components/schemas/S2BasinChange"}
            example: {basin: team-support, config: {create_stream_on_append: true}}
      responses: {"201": {<<: *basin, description: The new basin.}, "408": *slow, "409": *conflict, "413": *tooLarge, "415": *encoding}
  /basins/{basin}:
    parameters: [*basinName]
    put:
      operationId: s2EnsureBasin
      summary: Ensure that a basin exists with exactly these settings
      security: *admin
      requestBody:
        content:
          application/json:
            schema: {type: object, properties: {config: {$ref: "#/components/schemas/S2BasinChange"}}}
            example: {config: {create_stream_on_append: true}}
      responses: {<<: *sending, "200": {<<: *basin, description: The basin existed.}, "201": {<<: *basin, description: The new basin.}}
    get:
      operationId: s2GetBasin
      summary: Get a basin's settings
      security: *admin
      responses: {"200": *basinConfig, "404": *missing}
    patch:
      operationId: s2UpdateBasin
      summary: Change some of a basin's settings
      security: *admin
      requestBody:
        content:
          application/json:
            schema: {$ref: "#/components/schemas/S2BasinChange"}
            example: {default_stream_config: {retention_policy: {infinite: {}}}}
      responses: {<<: *sending, "200": *basinConfig}
    delete:
      operationId: s2DeleteBasin
      summary: Delete a basin with its streams
      security: *admin
      responses: {<<: *finding, "202": {description: The deletion has begun.}}

  /access-tokens:
    get:
      operationId: s2ListTokens
      summary: List access tokens, API keys among them
      security: *admin
      parameters: *listing
      responses:
        "200":
          description: A page of tokens, in the order of their ids.
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [access_tokens, has_more]
                properties: {access_tokens: {type: array, items: {$ref: "#/components/schemas/S2Token"}}, has_more: {type: boolean}}
    post:
      operationId: s2IssueToken
      summary: Issue an access token
      security: *admin
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: "#/components/schemas/S2NewToken"}
            example: {id: log-reader, scope: {basins: {exact: team-sales}, streams: {prefix: logs/}, ops: [read, check-tail]}}
      responses:
        "201":
          description: The token's secret, which is not shown again.
          content:
            application/json:
              schema: {type: object, additionalProperties: false, required: [access_token], properties: {access_token: {type: string, minLength: 1}}}
        "408": *slow
        "409": {<<: *error, description: The id is taken.}
        "413": *tooLarge
        "415": *encoding
  /access-tokens/{id}:
    parameters: [{name: id, in: path, required: true, schema: {type: string, minLength: 1, maxLength: 96}, example: log-reader}]
    delete:
      operationId: s2RevokeToken
      summary: Revoke an access token
      security: *admin
      responses: {"204": {description: The token is revoked.}, "404": *missing}

  # Without /v1, this path is Prometheus's.
  /v1/metrics:
    get: {<<: *notOffered, operationId: s2AccountMetricsV1, summary: An account's usage (not offered)}
  /metrics/{basin}:
    parameters: [*basinName]
    get: {<<: *notOffered, operationId: s2BasinMetrics, summary: A basin's usage (not offered)}
  /metrics/{basin}/{stream}:
    parameters: [*basinName, $ref: "#/components/parameters/S2Stream"]
    get: {<<: *notOffered, operationId: s2StreamMetrics, summary: A stream's usage (not offered)}
  /locations:
    get: {<<: *notOffered, operationId: s2ListLocations, summary: List locations (not offered)}
  /locations/default:
    get: {<<: *notOffered, operationId: s2GetDefaultLocation, summary: Get the default location (not offered)}
    put: {<<: *notOffered, operationId: s2SetDefaultLocation, summary: Set the default location (not offered)}
