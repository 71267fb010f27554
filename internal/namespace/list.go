package namespace

import (
	"bytes"
	"context"
	"iter"

	"golang.org/x/sync/errgroup"

	"github.com/millrace-streams/millrace/internal/state"
)

// readAhead is how many entries a listing reads at once. Each is a round trip of its own.
const readAhead = 32

// Registered is a name in the register, with its entry as it was read afterwards.
type Registered struct {
	Namespace
	stamp []byte
}

// List yields the registered namespaces whose names have a prefix and sort after after, in order.
// Those that are Absent are not for users to see: they may still hold what has to be freed.
func (r *Registry) List(ctx context.Context, prefix, after string) iter.Seq2[Registered, error] {
	return func(yield func(Registered, error) bool) {
		if _, err := r.Get(ctx, Default); err != nil {
			yield(Registered{}, err)
			return
		}
		var batch []Registered
		for row, err := range r.state.Scan(ctx, state.SystemNamespace, state.RegisterPrefix, prefix, after) {
			if err != nil {
				yield(Registered{}, err)
				return
			}
			if batch = append(batch, Registered{Namespace{Name: row.Name}, row.Value.Bytes()}); len(batch) < readAhead {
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
	var reads errgroup.Group
	for i := range batch {
		reads.Go(func() (err error) {
			batch[i].Namespace, err = r.read(ctx, batch[i].Name)
			return err
		})
	}
	if err := reads.Wait(); err != nil {
		yield(Registered{}, err)
		return false
	}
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
	if n.Phase != Absent {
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
