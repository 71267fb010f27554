package index

import "slices"

// CommitWithoutGrowth is how an index commits while it is full. A transaction that is not Essential only has its
// guards checked, so that a repeat or a conflict is still recognised, and is refused as Full if they hold.
func CommitWithoutGrowth(txns []Txn, commit func([]Txn) (Result, error)) (Result, error) {
	reduced, held := slices.Clone(txns), make([]bool, len(txns))
	follows := func(t Txn) bool { return t.After > 0 && t.After <= len(held) && held[t.After-1] }
	for i, txn := range txns {
		if held[i] = !txn.Essential && len(txn.Ops) > 0 || follows(txn); held[i] {
			reduced[i].Ops = nil
		}
	}
	result, err := commit(reduced)
	for i, o := range result.Outcomes {
		switch {
		case follows(txns[i]):
			result.Outcomes[i] = Outcome{Status: Skipped}
		case held[i] && o.Status == Applied:
			result.Outcomes[i] = Outcome{Status: Full}
		}
	}
	return result, err
}
