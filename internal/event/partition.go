package event

import "github.com/cespare/xxhash/v2"

// MaxPartitions bounds a stream's partitions, and with them the state of a consumer group.
const MaxPartitions = 256

// PartitionOf places a key by Lamping and Veach's jump consistent hash. When the count grows from
// n to m, (m-n)/m of the keys move, and each only to one of the new partitions.
// Keys must stay where they are from release to release, so this is part of the stored format.
func PartitionOf(key []byte, partitions int) int {
	const multiplier = 2862933555777941757
	random, partition := xxhash.Sum64(key), 0
	for {
		random = random*multiplier + 1
		jump := (uint64(partition) + 1) << 31 / (random>>33 + 1)
		if jump >= uint64(partitions) {
			return partition
		}
		partition = int(jump)
	}
}
