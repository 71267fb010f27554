package events

import (
	"encoding/binary"
	"errors"
	"strconv"
	"strings"
	"time"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/seal"
)

const (
	cursorPurpose = "event cursor"
	cursorLife    = 7 * 24 * time.Hour
)

// cursor is sealed as these fields, in this order.
type cursor struct {
	Stream, Next uint64
	Issued       int64 // Unix seconds
}

func (s *server) sealCursor(stream, next uint64, now time.Time) (string, error) {
	payload, err := binary.Append(nil, binary.BigEndian, cursor{stream, next, now.Unix()})
	if err != nil {
		return "", err
	}
	return s.Sealer.Seal(cursorPurpose, payload)
}

func (s *server) openCursor(token string, now time.Time) (c cursor, err error) {
	payload, err := s.Sealer.Open(cursorPurpose, token)
	if errors.Is(err, seal.ErrForged) {
		return c, badCursor("is not one that this server gave out, or needs its consumer_group and consumer_id")
	} else if err != nil {
		return c, err
	}
	if _, err := binary.Decode(payload, binary.BigEndian, &c); err != nil {
		return c, err
	}
	if now.Add(-cursorLife).Unix() > c.Issued {
		return c, badCursor("has expired; a cursor is valid for 7 days")
	}
	return c, nil
}

// withNotBefore adds a start_timestamp that the reader has not reached, in Unix milliseconds, unless it is zero.
// It needs no seal: a forged one only hides events from the forger.
func withNotBefore(token string, millis uint64) string {
	if millis == 0 {
		return token
	}
	return token + "." + strconv.FormatUint(millis, 10)
}

// cutNotBefore undoes withNotBefore.
func cutNotBefore(sent string) (token string, millis uint64, err error) {
	token, digits, found := strings.Cut(sent, ".")
	if !found {
		return token, 0, nil
	}
	if millis, err = strconv.ParseUint(digits, 10, 64); err != nil || token == "" {
		return "", 0, badCursor("is not one that this server gave out")
	}
	return token, millis, nil
}

func badCursor(issue string) error {
	var p handlers.Problems
	p.Add("cursor", issue, "Send next_cursor unchanged, or find your place again with start_sequence or start_timestamp.")
	return p.Err()
}
