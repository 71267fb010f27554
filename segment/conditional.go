package segment

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
)

// TrialDir holds objects that are written only to see what a store does. No namespace can have this name.
const TrialDir = "_check/"

// Create implements Store.
func (s *S3Store) Create(ctx context.Context, name string, data []byte) error {
	for attempt := 1; ; attempt++ {
		in := &s3.PutObjectInput{Bucket: &s.bucket, Key: s.key(name), Body: bytes.NewReader(data), IfNoneMatch: aws.String("*")}
		_, err := s.client.PutObject(ctx, in, asPut)
		pause := throttledPause
		switch status := statusCode(err); {
		case status == http.StatusPreconditionFailed:
			return ErrExists
		case notImplemented(err), status == http.StatusBadRequest:
			return fmt.Errorf("%w: %w", errors.ErrUnsupported, err)
		case status == http.StatusConflict: // another write of the name is in progress, and may yet fail
			pause = conflictPause
		case !throttled(err):
			return err
		}
		if attempt == throttledAttempts || !rest(ctx, pause) {
			return err
		}
	}
}

// HasConditionalWrites reports whether a store refuses a second Create of one name. Many take
// the condition and ignore it, so only a refusal proves anything.
func HasConditionalWrites(ctx context.Context, s Store) (bool, error) {
	name := TrialDir + rand.Text()
	defer func() { _ = s.Delete(ctx, name) }() // if it stays, it does no harm
	for range 2 {
		switch err := s.Create(ctx, name, []byte("millrace\n")); {
		case errors.Is(err, ErrExists):
			return true, nil
		case errors.Is(err, errors.ErrUnsupported):
			return false, nil
		case err != nil:
			return false, fmt.Errorf("try a conditional write: %w", err)
		}
	}
	return false, nil
}
