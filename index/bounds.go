package index

import "math"

// bounds are the first stored extent that the range may select, and the first that it may not.
func (e ExtentRange) bounds() (from, to []byte) {
	split := extentKey(e.Log, min(e.Seq, MaxSeq)+1)
	if e.Limit <= 0 { // Redis would take it for no limit
		return split, split
	}
	if e.Reverse {
		return extentKey(e.Log, 0), split
	}
	if e.Onward {
		return split, extentKey(math.MaxUint64, MaxSeq+1)
	}
	return split, extentKey(e.Log, MaxSeq+1)
}

// bounds are the first key that the scan may list, and the first that it may not.
func (s Scan) bounds() (from, to string) {
	if !listed(s.Prefix) || s.Limit <= 0 {
		return "", ""
	}
	end := []byte(s.Prefix)
	for end[len(end)-1] == 0xff {
		end = end[:len(end)-1]
	}
	end[len(end)-1]++
	return max(s.Prefix, s.After+"\x00"), string(end)
}
