package segment

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/aws/ratelimit"
	"github.com/aws/aws-sdk-go-v2/aws/retry"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/smithy-go"
	"github.com/aws/smithy-go/middleware"
	smithyhttp "github.com/aws/smithy-go/transport/http"
)

// This file has the ways in which requests depart from the SDK's, so that stores other than AWS take them.
// docs/services.md says which store needs what.

// newRetryer drops the SDK's retry budget, which an outage would leave empty for long after.
// on429 says whether that status is retried; the SDK knows it only by the codes of AWS.
func newRetryer(on429 bool) aws.Retryer {
	return retry.NewStandard(func(o *retry.StandardOptions) {
		o.RateLimiter = ratelimit.None
		o.MaxAttempts = 4
		o.Backoff = retry.BackoffDelayerFunc(func(attempt int, _ error) (time.Duration, error) {
			return 25 * time.Millisecond << attempt, nil
		})
		o.Retryables = append([]retry.IsErrorRetryable{retry.IsErrorRetryableFunc(func(err error) aws.Ternary {
			if statusCode(err) == http.StatusTooManyRequests {
				return aws.BoolTernary(on429)
			}
			return aws.UnknownTernary
		})}, o.Retryables...)
	})
}

// putRetryer leaves a 429 to Put, which has a quicker remedy than waiting.
var putRetryer = newRetryer(false)

func asPut(o *s3.Options) { o.Retryer = putRetryer }

// unsignEncoding keeps Accept-Encoding out of the signature, since the front end of GCS rewrites it, as some proxies do.
// The header is still sent: without it, net/http would ask for gzip and hide the length.
func unsignEncoding(stack *middleware.Stack) error {
	if _, err := stack.Finalize.Remove("DisableAcceptEncodingGzip"); err != nil {
		return nil //nolint:nilerr // this operation sends no such header
	}
	return stack.Deserialize.Add(middleware.DeserializeMiddlewareFunc("IdentityEncoding",
		func(ctx context.Context, in middleware.DeserializeInput, next middleware.DeserializeHandler) (middleware.DeserializeOutput, middleware.Metadata, error) {
			// Each attempt has its own copy of the request, which is signed by now.
			in.Request.(*smithyhttp.Request).Header.Set("Accept-Encoding", "identity")
			return next.HandleDeserialize(ctx, in)
		}), middleware.After)
}

// withMD5 sends Content-MD5 in place of a CRC32. Every store takes the first, and some refuse the second.
func withMD5(o *s3.Options) {
	o.APIOptions = append(o.APIOptions, func(stack *middleware.Stack) error {
		if _, err := stack.Finalize.Remove("AWSChecksum:ComputeInputPayloadChecksum"); err != nil {
			return err
		}
		return smithyhttp.AddContentChecksumMiddleware(stack)
	})
}

// The SDK's default of 10 idle connections is too few for overlapping uploads and read-ahead.
func keepConnections(t *http.Transport) {
	t.MaxIdleConns, t.MaxIdleConnsPerHost = 256, 256
	t.ReadBufferSize, t.WriteBufferSize = 32<<10, 32<<10
}

func errorCode(err error) string {
	if api, ok := errors.AsType[smithy.APIError](err); ok {
		return api.ErrorCode()
	}
	return ""
}

func statusCode(err error) int {
	if response, ok := errors.AsType[*smithyhttp.ResponseError](err); ok && response.Response != nil && response.Response.Response != nil {
		return response.HTTPStatusCode()
	}
	return 0
}

func throttled(err error) bool {
	return statusCode(err) == http.StatusTooManyRequests || errorCode(err) == "SlowDown"
}

func notImplemented(err error) bool {
	status := statusCode(err)
	return errorCode(err) == "NotImplemented" || status == http.StatusNotImplemented || status == http.StatusMethodNotAllowed
}
