# The schemas of s2_management.yaml. A request may leave members out and have unknown ones; a response does neither.
components:
  schemas:
    S2StreamInfo:
      type: object
      additionalProperties: false
      required: [name, created_at, deleted_at, cipher]
      properties:
        name: {type: string}
        created_at: {$ref: "#/components/schemas/Time"}
        deleted_at: {type: "null"}
        cipher: {type: "null"}
    S2StreamChange:
      type: [object, "null"]
      description: Null in a member asks for the default.
      properties: &stream
        storage_class: {type: [string, "null"], enum: [standard, express, null]}
        retention_policy:
          type: [object, "null"]
          additionalProperties: false
          minProperties: 1
          maxProperties: 1
          description: The default keeps records for ever.
          properties:
            age: {type: integer, minimum: 1, maximum: 3153600000, description: In seconds.}
            infinite: {type: object}
        timestamping:
          type: [object, "null"]
          additionalProperties: false
          properties:
            mode: {type: [string, "null"], enum: [client-prefer, client-require, arrival, null]}
            uncapped: {type: [boolean, "null"], description: Lets a writer's time be later than the time of arrival.}
        delete_on_empty:
          type: [object, "null"]
          additionalProperties: false
          properties:
            min_age_secs: {type: [integer, "null"], minimum: 0, maximum: 3153600000, description: 0 never deletes the stream.}
    S2StreamConfig:
      type: object
      additionalProperties: false
      required: [storage_class, retention_policy, timestamping, delete_on_empty]
      properties: *stream

    S2BasinInfo:
      type: object
      additionalProperties: false
      required: [name, location, created_at, deleted_at, state]
      properties:
        name: {$ref: "#/components/schemas/NamespaceName"}
        location: {type: "null"}
        created_at: {$ref: "#/components/schemas/Time"}
        deleted_at: {$ref: "#/components/schemas/OptionalTime"}
        state: {type: string, enum: [active, deleting]}
    S2BasinChange:
      type: [object, "null"]
      properties: &basin
        default_stream_config: {$ref: "#/components/schemas/S2StreamChange"}
        stream_cipher: {type: "null", description: Encryption with a client's key is not offered.}
        create_stream_on_append: {type: [boolean, "null"]}
        create_stream_on_read: {type: [boolean, "null"]}
    S2BasinConfig:
      type: object
      additionalProperties: false
      required: [default_stream_config, stream_cipher, create_stream_on_append, create_stream_on_read]
      properties:
        <<: *basin
        create_stream_on_append: {type: boolean}
        create_stream_on_read: {type: boolean}
        default_stream_config: {oneOf: [$ref: "#/components/schemas/S2StreamConfig", type: "null"]}

    S2NewToken:
      type: object
      required: [id, scope]
      properties: &token
        id: {type: string, minLength: 1, maxLength: 96}
        expires_at: {$ref: "#/components/schemas/OptionalTime"}
        auto_prefix_streams: {type: [boolean, "null"], description: "Puts the scope's stream prefix before each name sent, and takes it off each name listed."}
        scope:
          type: object
          properties: &scope
            basins: &names {$ref: "#/components/schemas/S2Names"}
            streams: *names
            access_tokens: *names
            op_groups:
              type: [object, "null"]
              additionalProperties: false
              properties:
                account: &rights {type: [object, "null"], additionalProperties: false, properties: {read: &flag {type: [boolean, "null"]}, write: *flag}}
                basin: *rights
                stream: *rights
            ops:
              type: [array, "null"]
              items:
                type: string
                enum: [list-basins, create-basin, delete-basin, reconfigure-basin, get-basin-config,
                  issue-access-token, revoke-access-token, list-access-tokens,
                  list-streams, create-stream, delete-stream, get-stream-config, reconfigure-stream,
                  check-tail, append, read, trim, fence,
                  account-metrics, basin-metrics, stream-metrics, list-locations, get-default-location, set-default-location]
    S2Token:
      type: object
      additionalProperties: false
      required: [id, expires_at, auto_prefix_streams, scope]
      properties:
        <<: *token
        scope: {type: object, additionalProperties: false, required: [basins, streams, access_tokens, op_groups, ops], properties: *scope}
    S2Names:
      type: [object, "null"]
      additionalProperties: false
      minProperties: 1
      maxProperties: 1
      description: One name, all with a prefix, or for null none.
      properties: {exact: {type: string}, prefix: {type: string}}
