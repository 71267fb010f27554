package namespace

import (
	"bytes"
	"context"
	"iter"
	"sync"

	"github.com/millrace-streams/millrace/internal/state"
)

// readAhead is how many entries a listing reads at once. Each is a round trip of its own.
const readAhead = 32

// Registered is a name in the register, with its entry as it was read afterwards.
type Registered struct {
	Namespace
	// Err is why the entry could not be read. The Namespace then has only its name.
	Err   error
	stamp []byte
}

// List yields the registered namespaces whose names have a prefix and sort after after, in order.
// Those that are Absent are not for users to see: they may still hold what has to be freed.
// A namespace that cannot be read keeps no other from being listed.
func (r *Registry) List(ctx context.Context, prefix, after string) iter.Seq2[Registered, error] {
	return func(yield func(Registered, error) bool) {
		_, _ = r.Get(ctx, Default) // which registers it; an error shows again below
		var batch []Registered
		for row, err := range r.state.Scan(ctx, state.SystemNamespace, state.RegisterPrefix, prefix, after) {
			if err != nil {
				yield(Registered{}, err)
				return
			}
			if batch = append(batch, Registered{Namespace: Namespace{Name: row.Name}, stamp: row.Value.Bytes()}); len(batch) < readAhead {
				continue
			}
			if !r.readAndYield(ctx, batch, yield) {
				return
			}
			batch = batch[:0]
		}
		r.readAndYield(ctx, batch, yield)
	}
}

func (r *Registry) readAndYield(ctx context.Context, batch []Registered, yield func(Registered, error) bool) bool {
	var reads sync.WaitGroup
	for i := range batch {
		reads.Go(func() {
			n := &batch[i]
			if entry, err := r.read(ctx, n.Name); err != nil {
				n.Err = err
			} else {
				n.Namespace = entry
			}
		})
	}
	reads.Wait()
	for _, n := range batch {
		if !yield(n, nil) {
			return false
		}
	}
	return true
}

// Forget takes an Absent namespace out of the register. The caller has found it empty since it was
// listed. If anyone has begun to create it again, it stays, and the error is ErrMovedOn.
//
// A creator reads the entry, stamps the register, and then writes the entry if its turn is the same.
// One who stamped before the listing is stopped by the new turn, and any other keeps the row.
func (r *Registry) Forget(n Registered) error {
	if n.Phase != Absent || n.Err != nil {
		return ErrMovedOn
	}
	if err := r.Free(n.Namespace); err != nil {
		return err
	}
	return r.state.Update(state.SystemNamespace, func(tx *state.Tx) error {
		if !bytes.Equal(tx.Get(state.RegisterKey(n.Name)).Bytes(), n.stamp) {
			return ErrMovedOn
		}
		tx.Delete(state.RegisterKey(n.Name))
		return nil
	})
}
