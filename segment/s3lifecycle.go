package segment

import (
	"context"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
)

// HarmfulRules names the bucket's lifecycle rules that would delete this store's objects, or move them where no GET reaches.
// It needs a right that serving does not.
func (s *S3Store) HarmfulRules(ctx context.Context) (names []string, err error) {
	out, err := s.client.GetBucketLifecycleConfiguration(ctx, &s3.GetBucketLifecycleConfigurationInput{Bucket: &s.bucket})
	if errorCode(err) == "NoSuchLifecycleConfiguration" {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	for _, rule := range out.Rules {
		if rule.Status == types.ExpirationStatusEnabled && removes(rule) && s.isCoveredBy(rule) {
			names = append(names, aws.ToString(rule.ID))
		}
	}
	return names, nil
}

func removes(rule types.LifecycleRule) bool {
	for _, move := range rule.Transitions {
		if move.StorageClass == types.TransitionStorageClassGlacier || move.StorageClass == types.TransitionStorageClassDeepArchive {
			return true
		}
	}
	return rule.Expiration != nil && (aws.ToInt32(rule.Expiration.Days) > 0 || rule.Expiration.Date != nil)
}

// isCoveredBy passes over a rule that asks for tags, since no object is given any.
func (s *S3Store) isCoveredBy(rule types.LifecycleRule) bool {
	prefix := aws.ToString(rule.Prefix) //nolint:staticcheck // older rules have it there
	if f := rule.Filter; f != nil {
		if f.Tag != nil || f.And != nil && len(f.And.Tags) > 0 {
			return false
		}
		if prefix += aws.ToString(f.Prefix); f.And != nil {
			prefix += aws.ToString(f.And.Prefix)
		}
	}
	return strings.HasPrefix(s.prefix, prefix) || strings.HasPrefix(prefix, s.prefix)
}
