package testenv

import (
	"bytes"
	"fmt"
	"io"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/credentials"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/stretchr/testify/require"
)

// Bucket is an S3 bucket that belongs to one test.
type Bucket struct {
	Endpoint  string // http://host:port
	Name      string
	AccessKey string
	SecretKey string
	Region    string
}

var bucketCount atomic.Int64

func createBucket(t testing.TB, addr string) Bucket {
	t.Helper()
	b := Bucket{
		Endpoint:  "http://" + addr,
		Name:      fmt.Sprintf("bucket-%d", bucketCount.Add(1)),
		AccessKey: minioAccessKey,
		SecretKey: minioSecretKey,
		Region:    minioRegion,
	}
	_, err := b.Client().CreateBucket(t.Context(), &s3.CreateBucketInput{Bucket: &b.Name})
	require.NoError(t, err)
	return b
}

// Addr returns the endpoint as host:port, for NewProxy.
func (b Bucket) Addr() string { return strings.TrimPrefix(b.Endpoint, "http://") }

// Env returns the variables that give a child process this bucket's credentials.
func (b Bucket) Env() []string {
	return []string{
		"AWS_ACCESS_KEY_ID=" + b.AccessKey,
		"AWS_SECRET_ACCESS_KEY=" + b.SecretKey,
		"AWS_REGION=" + b.Region,
	}
}

// Client returns an S3 client that takes nothing from the environment.
func (b Bucket) Client() *s3.Client {
	return s3.New(s3.Options{
		BaseEndpoint:               &b.Endpoint,
		Region:                     b.Region,
		Credentials:                credentials.NewStaticCredentialsProvider(b.AccessKey, b.SecretKey, ""),
		UsePathStyle:               true,
		RequestChecksumCalculation: aws.RequestChecksumCalculationWhenRequired,
		ResponseChecksumValidation: aws.ResponseChecksumValidationWhenRequired,
	})
}

// Keys lists every object in the bucket.
func (b Bucket) Keys(t testing.TB) (keys []string) {
	t.Helper()
	for _, object := range b.list(t) {
		keys = append(keys, *object.Key)
	}
	return keys
}

// Size is the bytes of all objects in the bucket.
func (b Bucket) Size(t testing.TB) (size int64) {
	t.Helper()
	for _, object := range b.list(t) {
		size += *object.Size
	}
	return size
}

func (b Bucket) list(t testing.TB) (objects []types.Object) {
	t.Helper()
	for pages := s3.NewListObjectsV2Paginator(b.Client(), &s3.ListObjectsV2Input{Bucket: &b.Name}); pages.HasMorePages(); {
		page, err := pages.NextPage(t.Context())
		require.NoError(t, err)
		objects = append(objects, page.Contents...)
	}
	return objects
}

// Get returns an object's bytes.
func (b Bucket) Get(t testing.TB, key string) []byte {
	t.Helper()
	object, err := b.Client().GetObject(t.Context(), &s3.GetObjectInput{Bucket: &b.Name, Key: &key})
	require.NoError(t, err)
	defer object.Body.Close()
	data, err := io.ReadAll(object.Body)
	require.NoError(t, err)
	return data
}

// Put writes or replaces an object.
func (b Bucket) Put(t testing.TB, key string, data []byte) {
	t.Helper()
	_, err := b.Client().PutObject(t.Context(), &s3.PutObjectInput{Bucket: &b.Name, Key: &key, Body: bytes.NewReader(data)})
	require.NoError(t, err)
}

// Delete removes an object.
func (b Bucket) Delete(t testing.TB, key string) {
	t.Helper()
	_, err := b.Client().DeleteObject(t.Context(), &s3.DeleteObjectInput{Bucket: &b.Name, Key: &key})
	require.NoError(t, err)
}
