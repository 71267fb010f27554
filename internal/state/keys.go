package state

import "encoding/binary"

// Every key of the index is built here; docs/formats.md lists them. A key's first byte is its kind,
// and a capital letter lets it be listed. Users' text comes last in a key, so it needs no escaping.

// StreamPrefix starts every StreamKey.
const StreamPrefix = "S"

// StreamKey holds the stream of that name.
func StreamKey(name string) string { return StreamPrefix + name }

// NameKey holds the name of the stream with that number.
func NameKey(stream uint64) string { return numbered("n", stream) }

// RemovedKey marks a deleted stream whose extents and dependent keys are still to be freed.
func RemovedKey(stream uint64) string { return numbered("R", stream) }

// DependentPrefix starts every key that lives and dies with a stream.
func DependentPrefix(stream uint64) string { return numbered("D", stream) }

// ProducerKey holds the epoch and sequence number that a producer last wrote with.
func ProducerKey(stream uint64, id string) string { return DependentPrefix(stream) + "p" + id }

// WriterSeqKey holds the last Stream-Seq.
func WriterSeqKey(stream uint64) string { return DependentPrefix(stream) + "w" }

func numbered(kind string, n uint64) string {
	return string(binary.BigEndian.AppendUint64([]byte(kind), n))
}
