package index

import (
	"errors"
	"fmt"
	"strings"

	bolt "go.etcd.io/bbolt"
)

// MaxKeySize is the longest key that both kinds of index can store.
const MaxKeySize = bolt.MaxKeySize

// checkNamespace keeps a name from being taken for a Redis hash tag, or for the file's own bucket.
func checkNamespace(namespace string) error {
	if namespace == "" || namespace[0] == '.' || strings.ContainsAny(namespace, "{}") {
		return fmt.Errorf("%q cannot name a namespace", namespace)
	}
	return nil
}

// checkCommit refuses what the two kinds of index would treat differently, or would stop
// commit.lua between two writes.
func checkCommit(namespace string, txns []Txn) error {
	for i, txn := range txns {
		if txn.After < 0 || txn.After > i {
			return fmt.Errorf("transaction %d cannot come after transaction %d", i+1, txn.After)
		}
		for _, op := range txn.Ops {
			if err := op.check(); err != nil {
				return fmt.Errorf("transaction %d: %w", i+1, err)
			}
		}
	}
	return checkNamespace(namespace)
}

func (op Op) check() error {
	switch {
	case op.key == "":
		return errors.New("empty key")
	case len(op.key) > MaxKeySize && op.code != codeAddExtent: // whose key is the whole extent
		return fmt.Errorf("key of %d bytes, and the limit is %d", len(op.key), MaxKeySize)
	case op.code == codePut && len(op.value) == 0:
		return fmt.Errorf("empty value for key %q", op.key)
	}
	return nil
}
