package state

import (
	"encoding/binary"

	"github.com/millrace-streams/millrace/index"
	"github.com/millrace-streams/millrace/segment"
)

// Every key of the index is built here; docs/formats.md lists them. A key's first byte is its kind,
// and a capital letter lets it be listed. Users' text comes last in a key, so it needs no escaping.

// SystemNamespace holds what belongs to the whole deployment. No user's namespace can have this name.
const SystemNamespace = "_system"

// SealKey (in the SystemNamespace) holds the secret that signs cursors and tokens.
const SealKey = "s"

// PolicyKey (in the SystemNamespace) changes when an API key is revoked or a custom limit changes.
const PolicyKey = "a"

// These start every AccessKey and every LimitKey.
const (
	AccessKeyPrefix = "K"
	LimitPrefix     = "Q"
)

// AccessKey (in the SystemNamespace) holds the API key with that id.
func AccessKey(id string) string { return AccessKeyPrefix + id }

// LimitKey (in the SystemNamespace) holds the custom limit of a namespace's stream, of the namespace
// if name is empty, or of the API key with the id name if namespace is empty.
func LimitKey(namespace, name string) string { return LimitPrefix + namespace + "/" + name }

// RegisterPrefix starts every RegisterKey.
const RegisterPrefix = "N"

// RegisterKey (in the SystemNamespace) says that a namespace may hold something.
func RegisterKey(namespace string) string { return RegisterPrefix + namespace }

// NamespaceKey holds the phase and settings of the namespace that it is in.
const NamespaceKey = "b"

// ReloadKey holds the number of the last history that began with a reload. No earlier copy of the values has that.
const ReloadKey = "r"

// LostPrefix starts every LostKey.
const LostPrefix = "L"

// LostKey marks a recovery after which uploaded records may be without a place. Upkeep salvages them.
func LostKey(history uint64) string { return numbered(LostPrefix, history) }

// StreamPrefix starts every StreamKey.
const StreamPrefix = index.EntryPrefix

// StreamKey holds the stream of that name.
func StreamKey(name string) string { return StreamPrefix + name }

// QueryablePrefix starts every QueryableKey.
const QueryablePrefix = "T"

// QueryableKey marks a stream that queries range over. It holds all that a listing needs.
func QueryableKey(stream uint64, name string) string { return numbered(QueryablePrefix, stream) + name }

// SplitQueryableKey is the inverse of QueryableKey.
func SplitQueryableKey(key string) (stream uint64, name string) {
	var number [8]byte
	rest := key[len(QueryablePrefix):]
	name = rest[copy(number[:], rest):]
	return binary.BigEndian.Uint64(number[:]), name
}

// NameKey holds the name of the stream with that number.
func NameKey(stream uint64) string { return numbered("n", stream) }

// InlinePrefix starts every InlineKey.
const InlinePrefix = "E"

// InlineKey holds an inline segment. Its time comes first, so that the oldest is listed first.
func InlineKey(id segment.ID) string { return segmentKey(InlinePrefix, id) }

func segmentKey(kind string, id segment.ID) string { return kind + string(id[10:]) + string(id[:10]) }

// ParseSegmentKey returns the id in an InlineKey, ReleasedKey or KeptKey.
func ParseSegmentKey(key string) (id segment.ID) {
	key = key[len(InlinePrefix):]
	copy(id[:10], key[copy(id[10:], key):])
	return id
}

// UpkeepKey changes whenever upkeep frees records, or moves or drops extents, so that two frontends cannot both act on one survey.
const UpkeepKey = "u"

// These start every ReleasedKey and every KeptKey.
const (
	ReleasedPrefix = "G"
	KeptPrefix     = "P"
)

// ReleasedKey is put by each commit that takes extents away from a segment. Its time comes first, so that the oldest is listed first.
func ReleasedKey(id segment.ID) string { return segmentKey(ReleasedPrefix, id) }

// Release tells the sweep that a segment may have no use any more.
func Release(id segment.ID) index.Op { return index.Put(ReleasedKey(id), []byte{1}) }

// KeptKey marks a segment in which a repair found records without a place. It is never deleted.
func KeptKey(id segment.ID) string { return segmentKey(KeptPrefix, id) }

// RemovedPrefix starts every RemovedKey.
const RemovedPrefix = "R"

// RemovedKey marks a deleted stream whose extents and dependent keys are still to be freed.
func RemovedKey(stream uint64) string { return numbered(RemovedPrefix, stream) }

// DependentPrefix starts every key that lives and dies with a stream.
func DependentPrefix(stream uint64) string { return numbered("D", stream) }

// ProducerKey holds the epoch and sequence number that a producer last wrote with.
func ProducerKey(stream uint64, id string) string { return DependentPrefix(stream) + "p" + id }

// CreationKey holds the token of the request that created a stream.
func CreationKey(stream uint64) string { return DependentPrefix(stream) + "k" }

// WriterSeqKey holds the last Stream-Seq.
func WriterSeqKey(stream uint64) string { return DependentPrefix(stream) + "w" }

// ReceiptKey holds where an append with an idempotency key went. The day comes before the key's hash,
// so that receipts which have run out lie together.
func ReceiptKey(stream uint64, day int64, hash []byte) string {
	return numbered(ReceiptPrefix(stream), uint64(day)) + string(hash)
}

// ReceiptPrefix starts every ReceiptKey of a stream.
func ReceiptPrefix(stream uint64) string { return DependentPrefix(stream) + "r" }

// GrowthKey holds where a stream stood when it outgrew a number of partitions.
func GrowthKey(stream uint64, from int) string {
	return DependentPrefix(stream) + numbered("x", uint64(from))
}

// SchemaKey holds the JSON Schema of an event type. With no type, it is the prefix of all.
func SchemaKey(stream uint64, eventType string) string {
	return DependentPrefix(stream) + "s" + eventType
}

// SchemaSizesKey holds the event types that have a SchemaKey.
func SchemaSizesKey(stream uint64) string { return DependentPrefix(stream) + "t" }

// GroupKey holds a consumer group. With no name, it is the prefix of all.
func GroupKey(stream uint64, name string) string { return DependentPrefix(stream) + "g" + name }

// GroupCountKey holds how many consumer groups a stream has.
func GroupCountKey(stream uint64) string { return DependentPrefix(stream) + "c" }

// MemberKey holds the lease and progress of a group's member. A group's name has no zero byte.
func MemberKey(stream uint64, group, id string) string {
	return DependentPrefix(stream) + "m" + group + "\x00" + id
}

func numbered(kind string, n uint64) string {
	return string(binary.BigEndian.AppendUint64([]byte(kind), n))
}
