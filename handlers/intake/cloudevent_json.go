package intake

import (
	"errors"

	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/jsonscan"
)

const maxBatchEvents = 1000

// parseStructured reads the body of the structured mode.
func parseStructured(body []byte) (e *cloudEvent, err error) {
	err = jsonscan.Walk(body, func(d *jsonscan.Decoder) (err error) {
		if d.PeekKind() == '[' {
			return fault.New(fault.Invalid, "The body must be a JSON object; to send an array, set Content-Type: %s", batchType)
		}
		e, err = readCloudEvent(d)
		return err
	})
	return e, err
}

// parseBatch reads the body of the batch mode, which may be an empty array.
func parseBatch(body []byte) (events []*cloudEvent, err error) {
	err = jsonscan.Walk(body, func(d *jsonscan.Decoder) error {
		if d.PeekKind() != '[' {
			return refuseValue(d, "A batch must be a JSON array of events")
		}
		return d.Elements(func() error {
			if len(events) == maxBatchEvents {
				return refuseValue(d, "A batch may hold at most %d events", maxBatchEvents)
			}
			e, err := readCloudEvent(d)
			events = append(events, e)
			return inBatch(len(events)-1, err)
		})
	})
	return events, err
}

// inBatch says which event a refusal is about.
func inBatch(place int, err error) error {
	if e, ok := errors.AsType[*fault.Error](err); ok {
		return fault.Wrap(e.Kind, e.Cause, "Event %d of the batch: %s", place, e.Message)
	}
	return err
}

// refuseValue lets an error of syntax come first, since that says more.
func refuseValue(d *jsonscan.Decoder, format string, args ...any) error {
	if err := d.SkipValue(); err != nil {
		return err
	}
	return fault.New(fault.Invalid, format, args...)
}

func readCloudEvent(d *jsonscan.Decoder) (*cloudEvent, error) {
	if d.PeekKind() != '{' {
		return nil, refuseValue(d, "An event must be a JSON object")
	}
	e, nullData := new(cloudEvent), false
	err := d.Members(func(member []byte) error {
		name := string(member)
		value, err := d.ReadValue()
		switch {
		case err != nil:
			return err
		case value[0] == 'n':
			nullData = nullData || name == "data"
			return nil
		case name == "data" || name == "data_base64":
			return e.setData(value, name == "data_base64")
		case value[0] != '"':
			return e.set(name, attribute{text: string(value), literal: true})
		}
		text, ok := jsonscan.Unquote(value)
		if !ok {
			return fault.New(fault.Invalid, "The attribute %.140s has an escape that is half of a surrogate pair", name)
		}
		return e.set(name, attribute{text: string(text)})
	})
	if err != nil {
		return nil, err
	}
	if nullData && e.data == nil { // the format tells a payload of null from none
		e.data = []byte("null")
	}
	return e, e.check()
}

func (e *cloudEvent) setData(value []byte, isBase64 bool) error {
	if e.data != nil {
		return fault.New(fault.Invalid, "An event may have data or data_base64, and only once")
	}
	if e.data, e.base64 = value, isBase64; !isBase64 {
		return checkDataSize(len(value))
	}
	text, isText := jsonscan.Unquote(value)
	content, err := decodeBase64(text)
	if !isText || err != nil {
		return fault.New(fault.Invalid, "The member data_base64 must be a string in base64")
	}
	return checkDataSize(len(content))
}
