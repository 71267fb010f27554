# The errors of every API. Each has three forms at least, since 401 and the statuses that invite a retry add a header.
x-anchors:
  - &id {X-Request-Id: {$ref: "#/components/headers/RequestID"}}
  - &refused {description: The request failed., headers: *id}
  - &unauthenticated
    description: The credentials are missing, malformed, unknown, expired or revoked.
    headers: {<<: *id, WWW-Authenticate: {$ref: "#/components/headers/Challenge"}}
  - &retry
    description: The key's rate limit is used up (429), or the frontend is overloaded or cannot reach its storage (503).
    headers:
      <<: *id
      Retry-After: {$ref: "#/components/headers/RetryAfter"}
      X-RateLimit-Limit: {$ref: "#/components/headers/RateLimit"}
      X-RateLimit-Remaining: {$ref: "#/components/headers/RateRemaining"}
      X-RateLimit-Reset: {$ref: "#/components/headers/RateReset"}
  - &plain {text/plain: {schema: {type: string, description: A sentence that names the cause.}}}
  - &intake {application/json: {schema: {$ref: "#/components/schemas/IntakeError"}}}
  - &s2 {application/json: {schema: {$ref: "#/components/schemas/S2Error"}}}
  - &actyx {application/json: {schema: {$ref: "#/components/schemas/ActyxError"}}}
  - &error {$ref: "#/components/schemas/Error"}

components:
  responses:
    PlainError: {<<: *refused, content: *plain}
    PlainUnauthenticated: {<<: *unauthenticated, content: *plain}
    PlainRetry: {<<: *retry, content: *plain}

    IntakeError: {<<: *refused, content: *intake}
    IntakeUnauthenticated: {<<: *unauthenticated, content: *intake}
    IntakeRetry: {<<: *retry, content: *intake}

    S2Error: {<<: *refused, content: *s2}
    S2Unauthenticated: {<<: *unauthenticated, content: *s2}
    S2Retry: {<<: *retry, content: *s2}

    ActyxError: {<<: *refused, content: *actyx}
    ActyxUnauthenticated: {<<: *unauthenticated, content: *actyx}
    ActyxRetry: {<<: *retry, content: *actyx}

    # The routes under /v2. A test holds these statuses and codes to those of the error reference.
    Error400:
      <<: *refused
      description: The body, a parameter or a header is not acceptable.
      content:
        application/json:
          schema: {<<: *error, properties: {error: {required: [details], properties: {code: {enum: [VALIDATION_FAILED]}}}}}
          example:
            error:
              code: VALIDATION_FAILED
              message: "events[0].type: is required"
              details:
                - {field: "events[0].type", issue: is required, suggestion: "Use lower-case words joined by dots, such as 'order.placed'."}
              request_id: req_5JZK3QW7N2XH4TBM6RCVDYFA2E
              documentation_url: http://localhost:4437/docs/errors#VALIDATION_FAILED
    Error401:
      <<: *unauthenticated
      content:
        application/json:
          schema: {<<: *error, properties: {error: {properties: {code: {enum: [AUTHENTICATION_REQUIRED]}}}}}
    Error403:
      <<: *refused
      description: The key lacks the permission, or is not for this stream, namespace or address.
      content:
        application/json:
          schema: {<<: *error, properties: {error: {properties: {code: {enum: [INSUFFICIENT_PERMISSIONS]}}}}}
    Error404:
      <<: *refused
      description: What the code names does not exist.
      content:
        application/json:
          schema:
            <<: *error
            properties:
              error: {properties: {code: {enum: [STREAM_NOT_FOUND, GROUP_NOT_FOUND, SCHEMA_NOT_FOUND, KEY_NOT_FOUND, LIMIT_NOT_FOUND]}}}
    Error409:
      <<: *refused
      description: The request does not fit the current state.
      content:
        application/json:
          schema:
            <<: *error
            properties:
              error:
                properties:
                  code:
                    enum: [IDEMPOTENCY_CONFLICT, STREAM_ALREADY_EXISTS, STREAM_CLOSED, STREAM_FENCED, RECORD_NOT_REPRESENTABLE,
                      LEASE_EXPIRED, GROUP_FILTER_MISMATCH, GROUP_LIMIT_REACHED, CONFLICT]
    Error413:
      <<: *refused
      description: The body is too large, or has more events than the key's limit allows in a whole window.
      content:
        application/json:
          schema: {<<: *error, properties: {error: {properties: {code: {enum: [PAYLOAD_TOO_LARGE]}}}}}
    Error415:
      <<: *refused
      description: The `Content-Encoding` is not supported.
      content:
        application/json:
          schema: {<<: *error, properties: {error: {properties: {code: {enum: [UNSUPPORTED_MEDIA_TYPE]}}}}}
    Error429:
      <<: *retry
      description: The key's limit of requests or events on this stream is used up.
      content:
        application/json:
          schema: {<<: *error, properties: {error: {properties: {code: {enum: [RATE_LIMIT_EXCEEDED]}}}}}
    Error500:
      <<: *refused
      description: A fault in the server, or damaged data.
      content:
        application/json:
          schema: {<<: *error, properties: {error: {properties: {code: {enum: [INTERNAL_ERROR]}}}}}
    Error503:
      <<: *retry
      description: The frontend is overloaded, or cannot reach its storage.
      content:
        application/json:
          schema: {<<: *error, properties: {error: {properties: {code: {enum: [SERVICE_UNAVAILABLE]}}}}}

  schemas:
    Error:
      type: object
      additionalProperties: false
      required: [error]
      properties:
        error:
          type: object
          additionalProperties: false
          required: [code, message, request_id, documentation_url]
          properties:
            code: {type: string}
            message: {type: string, minLength: 1}
            details:
              type: array
              minItems: 1
              items:
                type: object
                additionalProperties: false
                required: [field, issue, suggestion]
                properties: {field: {type: string}, issue: {type: string}, suggestion: {type: string}}
            request_id: {type: string, minLength: 1}
            documentation_url: {type: string, pattern: "^https?://.+/docs/errors#[A-Z_]+$", description: The code's entry in the error reference.}
    IntakeError:
      type: object
      additionalProperties: false
      required: [error]
      properties:
        error:
          type: object
          additionalProperties: false
          required: [code, message, request_id]
          properties:
            code:
              type: string
              enum: [invalid_request, unauthorized, forbidden, not_found, method_not_allowed, conflict, idempotency_conflict,
                payload_too_large, unsupported_media_type, rate_limited, internal_error, unavailable]
            message: {type: string, minLength: 1}
            request_id: {type: string, minLength: 1}
    S2Error:
      type: object
      additionalProperties: false
      required: [code, message]
      properties:
        code:
          type: string
          enum: [bad_frame, bad_header, bad_json, bad_path, bad_proto, bad_query, invalid, authn, permission_denied,
            access_token_not_found, basin_not_found, stream_not_found, not_implemented, request_timeout, resource_already_exists,
            basin_deletion_pending, rate_limited, server_draining, unavailable, other]
        message: {type: string, minLength: 1}
    ActyxError:
      type: object
      additionalProperties: false
      required: [code, message]
      properties:
        code:
          type: string
          enum: [ERR_BAD_REQUEST, ERR_MANIFEST_INVALID, ERR_APP_UNAUTHORIZED, ERR_MISSING_AUTH_HEADER, ERR_MISSING_TOKEN_PARAM,
            ERR_UNSUPPORTED_AUTH_TYPE, ERR_TOKEN_UNAUTHORIZED, ERR_TOKEN_EXPIRED, ERR_FORBIDDEN, ERR_NOT_FOUND,
            ERR_METHOD_NOT_ALLOWED, ERR_NOT_ACCEPTABLE, ERR_CONFLICT, ERR_PAYLOAD_TOO_LARGE, ERR_UNSUPPORTED_MEDIA_TYPE,
            ERR_UNSUPPORTED_FEATURE, ERR_RATE_LIMITED, ERR_INTERNAL, ERR_SERVICE_OVERLOADED, ERR_SHUTTING_DOWN]
        message: {type: string, minLength: 1}
        request_id: {type: string, minLength: 1, description: Only in an error that ends a response which had begun.}
