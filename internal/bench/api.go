package bench

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"

	"google.golang.org/protobuf/encoding/protowire"
)

// api is what differs between the protocols.
type api interface {
	prepare(c *client) error
	create(c *client, name, class string) error
	// add may use scratch.
	add(c *client, name string, payload []byte, scratch *[]byte) error
	// readAll calls each with pieces that hold whole payloads, from the start to the tail.
	readAll(c *client, name string, each func([]byte) error) error
	// tail opens an event stream at a position, which is empty for the start.
	tail(c *client, name, position string, read func(*http.Response) error) error
	// position returns where a line of that stream says its reader stands, if it does.
	position(line []byte) ([]byte, bool)
}

const sendsJSON = "Content-Type: application/json\r\n"

type durable struct{}

func (durable) prepare(*client) error { return nil }

func (durable) create(c *client, name, class string) error {
	headers := sendsJSON
	if class != "" {
		headers += "Stream-Storage-Class: " + class + "\r\n"
	}
	return c.do(http.MethodPut, "/"+url.PathEscape(name), headers, nil, nil)
}

func (durable) add(c *client, name string, payload []byte, _ *[]byte) error {
	return c.do(http.MethodPost, "/"+url.PathEscape(name), sendsJSON, payload, nil)
}

func (durable) readAll(c *client, name string, each func([]byte) error) error {
	var page bytes.Buffer
	for offset, done := "-1", false; !done; {
		err := c.do(http.MethodGet, "/"+url.PathEscape(name)+"?offset="+url.QueryEscape(offset), "", nil, func(resp *http.Response) error {
			next := resp.Header.Get("Stream-Next-Offset")
			if done = resp.Header.Get("Stream-Up-To-Date") == "true"; !done && next == offset {
				return errors.New("a read short of the tail made no progress")
			}
			offset = next
			page.Reset()
			if _, err := page.ReadFrom(resp.Body); err != nil {
				return err
			}
			return each(page.Bytes())
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (durable) tail(c *client, name, position string, read func(*http.Response) error) error {
	return c.do(http.MethodGet, "/"+url.PathEscape(name)+"?live=sse&offset="+url.QueryEscape(cmp.Or(position, "-1")), "", nil, read)
}

func (durable) position(line []byte) ([]byte, bool) {
	_, offset, ok := bytes.Cut(line, []byte(`"streamNextOffset":"`))
	offset, _, _ = bytes.Cut(offset, []byte(`"`))
	return offset, ok
}

type s2 struct{ basin string }

func (s s2) header() string { return "S2-Basin: " + s.basin + "\r\n" }

func recordsPath(name string) string { return "/v1/streams/" + url.PathEscape(name) + "/records" }

func hasStatus(err error, statuses ...int) bool {
	for _, status := range statuses {
		if r, ok := errors.AsType[*refusal](err); ok && r.status == status {
			return true
		}
	}
	return false
}

// prepare makes the basin if it may. If the basin is missing all the same, creating a stream will say so.
func (s s2) prepare(c *client) error {
	err := c.do(http.MethodPost, "/v1/basins", sendsJSON, fmt.Appendf(nil, `{"basin":%q}`, s.basin), nil)
	if hasStatus(err, http.StatusConflict, http.StatusForbidden, http.StatusNotFound) {
		return nil
	}
	return err
}

func (s s2) create(c *client, name, class string) error {
	body := fmt.Appendf(nil, `{"stream":%q}`, name)
	if class != "" {
		body = fmt.Appendf(nil, `{"stream":%q,"config":{"storage_class":%q}}`, name, class)
	}
	return c.do(http.MethodPost, "/v1/streams", sendsJSON+s.header(), body, nil)
}

func (s s2) add(c *client, name string, payload []byte, scratch *[]byte) error {
	const recordsField, bodyField = 1, 3
	b := protowire.AppendTag((*scratch)[:0], recordsField, protowire.BytesType)
	b = protowire.AppendVarint(b, uint64(protowire.SizeTag(bodyField)+protowire.SizeBytes(len(payload))))
	*scratch = protowire.AppendBytes(protowire.AppendTag(b, bodyField, protowire.BytesType), payload)
	return c.do(http.MethodPost, recordsPath(name), "Content-Type: application/protobuf\r\nAccept: application/protobuf\r\n"+s.header(), *scratch, nil)
}

// readAll uses an uncompressed S2S session, in whose frames a body stands as its own bytes.
func (s s2) readAll(c *client, name string, each func([]byte) error) error {
	const terminal = 0x80
	err := c.do(http.MethodGet, recordsPath(name)+"?seq_num=0&wait=0", "Content-Type: s2s/proto\r\n"+s.header(), nil, func(resp *http.Response) error {
		var frame bytes.Buffer
		for in := bufio.NewReader(resp.Body); ; {
			var size [3]byte
			if _, err := io.ReadFull(in, size[:]); errors.Is(err, io.EOF) {
				return nil
			} else if err != nil {
				return err
			}
			frame.Reset()
			if _, err := io.CopyN(&frame, in, int64(size[0])<<16|int64(size[1])<<8|int64(size[2])); err != nil {
				return err
			}
			if b := frame.Bytes(); len(b) >= 3 && b[0]&terminal != 0 {
				return &refusal{status: int(b[1])<<8 | int(b[2]), text: string(b[3:])}
			}
			if err := each(frame.Bytes()); err != nil {
				return err
			}
		}
	})
	if hasStatus(err, http.StatusOK, http.StatusRequestedRangeNotSatisfiable) { // the end, or an empty stream
		return nil
	}
	return err
}

func (s s2) tail(c *client, name, position string, read func(*http.Response) error) error {
	headers := "Accept: text/event-stream\r\n" + s.header()
	if position != "" {
		headers += "Last-Event-ID: " + position + "\r\n"
	}
	return c.do(http.MethodGet, recordsPath(name)+"?seq_num=0", headers, nil, read)
}

func (s2) position(line []byte) ([]byte, bool) {
	id, ok := bytes.CutPrefix(line, []byte("id:"))
	return bytes.TrimSpace(id), ok
}
