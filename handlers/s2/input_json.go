package s2

import (
	"encoding/base64"
	"errors"
	"slices"
	"strconv"

	"github.com/millrace-streams/millrace/internal/jsonscan"
)

type jsonInputParser struct {
	*inputBuilder
	*jsonscan.Decoder
	format format
}

// parseJSONInput takes null for an absent field, and passes over unknown ones as S2 does.
// The bodies may point into doc.
func parseJSONInput(doc []byte, f format, reserve func(bytes int) error) (*appendInput, error) {
	if err := reserve(len(doc)); err != nil { // for the texts that must be decoded
		return nil, err
	}
	b := newInputBuilder(reserve)
	err := jsonscan.Walk(doc, func(d *jsonscan.Decoder) error { return jsonInputParser{b, d, f}.input() })
	if _, hasCode := errors.AsType[code](err); hasCode {
		return nil, err
	} else if err != nil {
		return nil, badJSON.instead(err)
	}
	return b.finish()
}

func (p jsonInputParser) input() error {
	return p.object("the body", []string{"records", "match_seq_num", "fencing_token"}, func(name string) (err error) {
		switch name {
		case "records":
			return p.array(name, p.record)
		case "match_seq_num":
			p.matchSeq, err = p.number(name)
			return err
		}
		token, err := p.text(name)
		if err != nil {
			return err
		}
		return p.setToken(token)
	})
}

func (p jsonInputParser) record() error {
	var (
		time *uint64
		body []byte
	)
	err := p.object("a record", []string{"timestamp", "headers", "body"}, func(name string) (err error) {
		switch name {
		case "timestamp":
			time, err = p.number(name)
		case "headers":
			err = p.array(name, p.header)
		default:
			body, err = p.data("a record's body")
		}
		return err
	})
	if err != nil {
		return err
	}
	return p.addRecord(time, body)
}

func (p jsonInputParser) header() error {
	var (
		pair  [2][]byte
		parts int
	)
	err := p.array("a header", func() (err error) {
		pair[parts%2], err = p.data("a header's name or value")
		parts++
		return err
	})
	if err != nil {
		return err
	}
	if parts != len(pair) {
		return p.misfit("a header", "an array of a name and a value")
	}
	return p.addHeader(pair[0], pair[1])
}

// object calls read for each known member that is not null.
func (p jsonInputParser) object(what string, known []string, read func(name string) error) error {
	if p.PeekKind() != '{' {
		return p.wrongKind(what, "an object")
	}
	seen := 0
	return p.Members(func(name []byte) error {
		i := slices.IndexFunc(known, func(k string) bool { return k == string(name) })
		switch {
		case i < 0, p.PeekKind() == 'n':
			return p.SkipValue()
		case seen&(1<<i) != 0:
			return p.misfit(known[i], "given once")
		}
		seen |= 1 << i
		return read(known[i])
	})
}

func (p jsonInputParser) array(what string, read func() error) error {
	if p.PeekKind() != '[' {
		return p.wrongKind(what, "an array")
	}
	return p.Elements(read)
}

func (p jsonInputParser) number(what string) (*uint64, error) {
	value, err := p.ReadValue()
	if err != nil {
		return nil, err
	}
	n, err := strconv.ParseUint(string(value[:min(len(value), 21)]), 10, 64) // 21 digits overflow as surely as more
	if err != nil {
		return nil, p.misfit(what, "a whole number from 0 to 18446744073709551615")
	}
	return &n, nil
}

func (p jsonInputParser) text(what string) ([]byte, error) {
	value, err := p.ReadValue()
	if err != nil {
		return nil, err
	}
	text, ok := jsonscan.Unquote(value)
	if !ok {
		return nil, p.misfit(what, "a string with no lone surrogate")
	}
	return text, nil
}

var strictBase64 = base64.StdEncoding.Strict()

func (p jsonInputParser) data(what string) ([]byte, error) {
	text, err := p.text(what)
	if err != nil || p.format == rawFormat {
		return text, err
	}
	data, err := strictBase64.AppendDecode(nil, text)
	if err != nil {
		return nil, invalid.errorf("%s is not padded base64, in record %d; to send text, use S2-Format: raw", what, len(p.records))
	}
	return data, nil
}

// wrongKind reads the value first, since a peek gives no kind for broken JSON either.
func (p jsonInputParser) wrongKind(what, want string) error {
	if _, err := p.ReadValue(); err != nil {
		return err
	}
	return p.misfit(what, want)
}

func (p jsonInputParser) misfit(what, want string) error {
	return badJSON.errorf("%s must be %s, before byte %d", what, want, p.InputOffset())
}
