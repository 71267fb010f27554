package segment

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/aws/middleware"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"golang.org/x/sync/errgroup"
)

const (
	maxDeleteKeys = 1000
	bodyAttempts  = 3
	// singleDeletes is how many run at once where a store has no DeleteObjects.
	singleDeletes = 32
	// A Put that is throttled is tried so many times, about throttledPause apart.
	throttledAttempts, throttledPause = 8, 500 * time.Millisecond
	conflictPause                     = 40 * time.Millisecond
	// pingLife is how long an answer to Ping stands. Anyone can cause one, and each request is paid for.
	pingLife = time.Second
)

// S3Store keeps objects in a bucket. Its calls have no deadline but that of their context.
type S3Store struct {
	client *s3.Client
	bucket string
	prefix string
	dated  atomic.Pointer[[2]time.Time]
	pinged atomic.Pointer[time.Time]
	// deletesSingly is set once the store has refused DeleteObjects.
	deletesSingly atomic.Bool
}

// Time returns the Date of the store's latest answer to a Get, and when that came. Both are zero if none had one.
func (s *S3Store) Time() (date, received time.Time) {
	if both := s.dated.Load(); both != nil {
		return both[0], both[1]
	}
	return date, received
}

func (s *S3Store) key(name string) *string { return aws.String(s.prefix + name) }

// Put implements Store.
func (s *S3Store) Put(ctx context.Context, name string, data []byte) error {
	for attempt := 1; ; attempt++ {
		_, err := s.client.PutObject(ctx, &s3.PutObjectInput{Bucket: &s.bucket, Key: s.key(name), Body: bytes.NewReader(data)}, asPut)
		if !throttled(err) || attempt == throttledAttempts {
			return err
		}
		// R2 and GCS take one write a second for each name. Whoever came first has mostly written the same bytes.
		if stored, err := s.Get(ctx, name, 0, len(data)+1); err == nil && bytes.Equal(stored, data) {
			return nil
		}
		if !rest(ctx, throttledPause) {
			return err
		}
	}
}

// rest waits for about that long, and reports false if ctx ends first.
func rest(ctx context.Context, about time.Duration) bool {
	select {
	case <-time.After(about/2 + rand.N(about)):
		return true
	case <-ctx.Done():
		return false
	}
}

// Get implements Store.
func (s *S3Store) Get(ctx context.Context, name string, at int64, size int) ([]byte, error) {
	if err := checkRange(at, size); err != nil || size == 0 {
		return nil, err // HTTP cannot ask for an empty range
	}
	in := &s3.GetObjectInput{Bucket: &s.bucket, Key: s.key(name)}
	if size != Whole {
		in.Range = aws.String(fmt.Sprintf("bytes=%d-%d", at, at+int64(size)-1))
	}
	// The SDK retries a request, but not a body that breaks off.
	for attempt := 1; ; attempt++ {
		out, err := s.client.GetObject(ctx, in)
		switch code := errorCode(err); {
		case code == "NoSuchKey":
			return nil, ErrMissing
		case code == "InvalidRange":
			return nil, nil
		case err != nil:
			return nil, err
		}
		if date, ok := middleware.GetServerTime(out.ResultMetadata); ok && !date.IsZero() {
			s.dated.Store(&[2]time.Time{date, time.Now()})
		}
		data, err := readBody(out, at, size)
		if err == nil || attempt == bodyAttempts || ctx.Err() != nil {
			return data, err
		}
	}
}

func readBody(out *s3.GetObjectOutput, at int64, asked int) ([]byte, error) {
	defer out.Body.Close()
	if out.ContentLength == nil {
		return nil, errors.New("the store sent no Content-Length")
	}
	misplaced := at > 0 && !strings.HasPrefix(aws.ToString(out.ContentRange), fmt.Sprintf("bytes %d-", at))
	if misplaced || asked != Whole && *out.ContentLength > int64(asked) {
		return nil, errors.New("the store ignored the range")
	}
	data := make([]byte, *out.ContentLength)
	if _, err := io.ReadFull(out.Body, data); err != nil {
		return nil, fmt.Errorf("read body: %w", err)
	}
	return data, nil
}

// List implements Store.
func (s *S3Store) List(ctx context.Context, prefix string) iter.Seq2[Object, error] {
	return func(yield func(Object, error) bool) {
		pages := s3.NewListObjectsV2Paginator(s.client, &s3.ListObjectsV2Input{Bucket: &s.bucket, Prefix: s.key(prefix)})
		for pages.HasMorePages() {
			page, err := pages.NextPage(ctx)
			if err != nil {
				yield(Object{}, err)
				return
			}
			for _, o := range page.Contents {
				name := strings.TrimPrefix(aws.ToString(o.Key), s.prefix)
				if !yield(Object{Name: name, Size: aws.ToInt64(o.Size), Modified: aws.ToTime(o.LastModified)}, nil) {
					return
				}
			}
		}
	}
}

// Delete implements Store.
func (s *S3Store) Delete(ctx context.Context, names ...string) error {
	for chunk := range slices.Chunk(names, maxDeleteKeys) {
		var err error
		singly := s.deletesSingly.Load()
		if !singly {
			err = s.deleteTogether(ctx, chunk)
		}
		if singly || notImplemented(err) {
			s.deletesSingly.Store(true)
			err = s.deleteSingly(ctx, chunk)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *S3Store) deleteTogether(ctx context.Context, names []string) error {
	request := &types.Delete{Quiet: aws.Bool(true)}
	for _, name := range names {
		request.Objects = append(request.Objects, types.ObjectIdentifier{Key: s.key(name)})
	}
	out, err := s.client.DeleteObjects(ctx, &s3.DeleteObjectsInput{Bucket: &s.bucket, Delete: request}, withMD5)
	if err != nil {
		return err
	}
	// Failures of single keys arrive inside a 200.
	for _, e := range out.Errors {
		if aws.ToString(e.Code) != "NoSuchKey" {
			return fmt.Errorf("delete %s: %s: %s", aws.ToString(e.Key), aws.ToString(e.Code), aws.ToString(e.Message))
		}
	}
	return nil
}

func (s *S3Store) deleteSingly(ctx context.Context, names []string) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(singleDeletes)
	for _, name := range names {
		group.Go(func() error {
			_, err := s.client.DeleteObject(ctx, &s3.DeleteObjectInput{Bucket: &s.bucket, Key: s.key(name)})
			if errorCode(err) == "NoSuchKey" {
				return nil
			}
			return err
		})
	}
	return group.Wait()
}

// Ping implements Store. It reads, because a listing costs twelve times as much, and a refused HEAD has no body to say why.
func (s *S3Store) Ping(ctx context.Context) error {
	if last := s.pinged.Load(); last != nil && time.Since(*last) < pingLife {
		return nil
	}
	began := time.Now()
	if _, err := s.Get(ctx, ProbeObject, 0, Whole); err != nil && !errors.Is(err, ErrMissing) {
		return err
	}
	s.pinged.Store(&began)
	return nil
}
