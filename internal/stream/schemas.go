package stream

import "github.com/millrace-streams/millrace/internal/state"

// SchemaSizes lists the event types of a stream that have a schema, with the size of each.
// It is stored because a rule cannot list keys.
type SchemaSizes map[string]int

// copySchemas gives a fork schemas of its own, so that later changes to either stream stay apart.
func copySchemas(tx *state.Tx, source, fork uint64) error {
	listed := tx.Get(state.SchemaSizesKey(source))
	sizes, err := state.Decode[SchemaSizes](listed)
	if sizes == nil {
		return err
	}
	tx.Put(state.SchemaSizesKey(fork), listed.Bytes())
	for eventType := range *sizes {
		// Nil is a wrong guess, which its guard will catch.
		if doc := tx.Get(state.SchemaKey(source, eventType)); doc != nil {
			tx.Put(state.SchemaKey(fork, eventType), doc.Bytes())
		}
	}
	return nil
}
