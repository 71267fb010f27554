package s2

import (
	"unicode/utf8"

	"google.golang.org/protobuf/encoding/protowire"
)

// The wire types of each message's fields, in the order of their numbers from 1.
var (
	inputFields  = []protowire.Type{protowire.BytesType, protowire.VarintType, protowire.BytesType} // records, match_seq_num, fencing_token
	recordFields = []protowire.Type{protowire.VarintType, protowire.BytesType, protowire.BytesType} // timestamp, headers, body
	headerFields = []protowire.Type{protowire.BytesType, protowire.BytesType}                       // name, value
)

type protoInputParser struct {
	*inputBuilder
	malformed code
}

// parseProtoInput reads an AppendInput, and gives the code malformed to bytes that are not one.
// The bodies point into message.
func parseProtoInput(message []byte, malformed code, reserve func(bytes int) error) (*appendInput, error) {
	p := protoInputParser{newInputBuilder(reserve), malformed}
	err := p.fields(message, "AppendInput", inputFields, func(field protowire.Number, n uint64, data []byte) error {
		switch {
		case field == 1:
			return p.record(data)
		case field == 2:
			p.matchSeq = new(n)
			return nil
		case !utf8.Valid(data):
			return malformed.errorf("the fencing token is not UTF-8")
		}
		return p.setToken(data)
	})
	if err != nil {
		return nil, err
	}
	return p.finish()
}

func (p protoInputParser) record(message []byte) error {
	var (
		time *uint64
		body []byte
	)
	err := p.fields(message, "AppendRecord", recordFields, func(field protowire.Number, n uint64, data []byte) error {
		switch field {
		case 1:
			time = new(n)
		case 2:
			return p.header(data)
		default:
			body = data
		}
		return nil
	})
	if err != nil {
		return err
	}
	return p.addRecord(time, body)
}

func (p protoInputParser) header(message []byte) error {
	var pair [2][]byte
	err := p.fields(message, "Header", headerFields, func(field protowire.Number, _ uint64, data []byte) error {
		pair[field-1] = data
		return nil
	})
	if err != nil {
		return err
	}
	return p.addHeader(pair[0], pair[1])
}

// fields calls each with the number or the bytes of every known field, and passes over the others.
func (p protoInputParser) fields(message []byte, name string, known []protowire.Type, each func(field protowire.Number, n uint64, data []byte) error) error {
	for len(message) > 0 {
		field, wireType, size := protowire.ConsumeTag(message)
		if size < 0 {
			return p.malformed.errorf("the protobuf message %s has a broken tag", name)
		}
		var (
			n    uint64
			data []byte
		)
		isKnown := int(field) <= len(known)
		switch message = message[size:]; {
		// Groups are obsolete, and passing over one takes a stack as deep as it nests.
		case isKnown && wireType != known[field-1], wireType == protowire.StartGroupType:
			return p.malformed.errorf("field %d of the protobuf message %s has the wrong wire type, %d", field, name, wireType)
		case !isKnown:
			size = protowire.ConsumeFieldValue(field, wireType, message)
		case wireType == protowire.VarintType:
			n, size = protowire.ConsumeVarint(message)
		default:
			data, size = protowire.ConsumeBytes(message)
		}
		if size < 0 {
			return p.malformed.errorf("field %d of the protobuf message %s is cut short or overflows", field, name)
		}
		if message = message[size:]; !isKnown {
			continue
		}
		if err := each(field, n, data); err != nil {
			return err
		}
	}
	return nil
}
