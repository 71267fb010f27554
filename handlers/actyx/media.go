package actyx

import (
	"mime"
	"net/http"
	"strconv"
	"strings"

	"github.com/millrace-streams/millrace/handlers"
	"github.com/millrace-streams/millrace/internal/fault"
	"github.com/millrace-streams/millrace/internal/stream"
)

const (
	ndjson = "application/x-ndjson"
	// curlDefault is the Content-Type of `curl -d` when its user gives none.
	curlDefault = "application/x-www-form-urlencoded"
)

// checkAccept refuses a client that cannot take the one type that a route answers with.
func checkAccept(r *http.Request, offered string) error {
	accept := strings.Join(r.Header.Values("Accept"), ",")
	if accept == "" || accept == offered {
		return nil
	}
	family, _, _ := strings.Cut(offered, "/")
	for entry := range strings.SplitSeq(accept, ",") {
		wanted, parameters, _ := mime.ParseMediaType(entry) // a malformed entry matches nothing
		if weight, err := strconv.ParseFloat(parameters["q"], 64); err == nil && weight == 0 {
			continue
		}
		if wanted == offered || wanted == "*/*" || wanted == family+"/*" {
			return nil
		}
	}
	return fault.Wrap(fault.Invalid, notAcceptable, "this route answers with %s, and the Accept header is %.100q", offered, accept)
}

// jsonBody checks the headers of a request that sends JSON and is answered with a type, and returns its body.
func jsonBody(c *handlers.Call, answer string) ([]byte, error) {
	if err := checkAccept(c.R, answer); err != nil {
		return nil, err
	}
	if sent := c.R.Header.Get("Content-Type"); sent != "" && sent != stream.JSON {
		if mediaType, _, _ := mime.ParseMediaType(sent); mediaType != stream.JSON && mediaType != curlDefault {
			return nil, fault.Wrap(fault.Invalid, unsupportedMedia, "the Content-Type must be %s, not %.100q", stream.JSON, sent)
		}
	}
	return c.Body()
}
