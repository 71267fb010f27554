package handlers

import (
	"bytes"
	"net/http"
)

// StartSSE sends the headers of an event stream. They go out with the first frame.
func (c *Call) StartSSE() {
	h := c.W.Header()
	h.Set("Content-Type", "text/event-stream")
	h.Set("Cache-Control", "no-cache")
	h.Set("X-Accel-Buffering", "no") // for nginx
	c.SendStatus(http.StatusOK)
}

const dataField = "data:"

// SSEDataSize is the most that AppendSSEData adds for text.
func SSEDataSize(text []byte) int {
	lines := 1 + bytes.Count(text, []byte("\n")) + bytes.Count(text, []byte("\r"))
	return len(text) + lines*len(dataField+" \n")
}

// AppendSSEData appends text as the data lines of an event. No text can end the event or start
// another. A client reads it back unchanged, except that CR and CRLF become LF.
func AppendSSEData(dst, text []byte) []byte {
	breaks := "\n"
	if bytes.IndexByte(text, '\r') >= 0 {
		breaks = "\r\n"
	}
	for {
		end := bytes.IndexAny(text, breaks)
		if dst = append(dst, dataField...); len(text) > 0 && text[0] == ' ' {
			dst = append(dst, ' ') // clients drop one space after the colon
		}
		if end < 0 {
			return append(append(dst, text...), '\n')
		}
		dst = append(append(dst, text[:end]...), '\n')
		if bytes.HasPrefix(text[end:], []byte("\r\n")) {
			end++
		}
		text = text[end+1:]
	}
}
