package segment

import (
	"cmp"
	"context"
	"fmt"
	"net/url"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
	awshttp "github.com/aws/aws-sdk-go-v2/aws/transport/http"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/service/s3"
)

// ProbeObject is written and read at start, to show that the credentials allow both.
const ProbeObject = "probe"

// S3Config names a place in a bucket.
type S3Config struct {
	Bucket   string
	Endpoint string // empty for AWS
	Prefix   string
	// Credentials replaces the standard AWS chain if it is set.
	Credentials aws.CredentialsProvider
	// ReadOnly leaves out the test of writing.
	ReadOnly bool
}

// OpenS3 connects to a bucket, and fails unless it can list, write and read there.
func OpenS3(ctx context.Context, c S3Config) (*S3Store, error) {
	if u, err := url.Parse(c.Endpoint); c.Endpoint != "" && (err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https") {
		return nil, fmt.Errorf("S3 endpoint %q is not an http:// or https:// URL", c.Endpoint)
	}
	cfg, err := config.LoadDefaultConfig(ctx,
		config.WithCredentialsProvider(c.Credentials),
		config.WithHTTPClient(awshttp.NewBuildableClient().WithTransportOptions(keepConnections)),
		config.WithRetryer(func() aws.Retryer { return newRetryer(true) }),
		// The default checksums break some compatible stores, and segments carry their own.
		config.WithRequestChecksumCalculation(aws.RequestChecksumCalculationWhenRequired),
		config.WithResponseChecksumValidation(aws.ResponseChecksumValidationWhenRequired),
	)
	if err != nil {
		return nil, fmt.Errorf("load the AWS configuration: %w", err)
	}
	cfg.Region = cmp.Or(cfg.Region, "us-east-1")
	if _, err := cfg.Credentials.Retrieve(ctx); err != nil {
		return nil, fmt.Errorf("no S3 credentials (set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or use a role): %w", err)
	}
	s := &S3Store{bucket: c.Bucket, client: s3.NewFromConfig(cfg, func(o *s3.Options) {
		o.APIOptions = append(o.APIOptions, unsignEncoding)
		if c.Endpoint != "" {
			o.BaseEndpoint, o.UsePathStyle = &c.Endpoint, true
		}
	})}
	if prefix := strings.Trim(c.Prefix, "/"); prefix != "" {
		s.prefix = prefix + "/"
	}
	if err := s.probe(ctx, c.ReadOnly); err != nil {
		return nil, fmt.Errorf("S3 bucket %q at %s %s: %w", c.Bucket, cmp.Or(c.Endpoint, "AWS"), explain(err), err)
	}
	return s, nil
}

func (s *S3Store) probe(ctx context.Context, readOnly bool) error {
	// A directory bucket lists only under a prefix that ends in a slash.
	_, err := s.client.ListObjectsV2(ctx, &s3.ListObjectsV2Input{Bucket: &s.bucket, Prefix: s.key(ProbeObject + "/"), MaxKeys: aws.Int32(1)})
	if err != nil || readOnly {
		return err
	}
	if err := s.Put(ctx, ProbeObject, []byte("millrace\n")); err != nil {
		return err
	}
	_, err = s.Get(ctx, ProbeObject, 0, Whole)
	return err
}

func explain(err error) string {
	switch errorCode(err) {
	case "NoSuchBucket":
		return "does not exist"
	case "InvalidAccessKeyId", "SignatureDoesNotMatch", "ExpiredToken", "InvalidToken":
		return "rejects the credentials"
	case "RequestTimeTooSkewed":
		return "says that this machine's clock is wrong"
	case "AccessDenied":
		return "denies access to these credentials"
	case "PermanentRedirect", "AuthorizationHeaderMalformed":
		return "is in another region (set AWS_REGION)"
	case "":
		return "cannot be reached"
	}
	return "cannot be used"
}
