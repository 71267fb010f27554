package bench

import (
	"bufio"
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"
)

// patience is how long a server may take to begin an answer.
const patience = time.Minute

// client is one HTTP/1.1 connection. It writes requests itself because it often shares
// its cores with the server, and net/http's client would take half of them.
type client struct {
	ctx    context.Context
	base   *url.URL
	common string
	conn   net.Conn
	unbind func() bool
	in     *bufio.Reader
	out    []byte
}

func newClient(base, key string) (*client, error) {
	u, err := url.Parse(base)
	if err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https" {
		return nil, fmt.Errorf("%q is not an http:// or https:// URL", base)
	}
	u.Path = strings.TrimSuffix(u.Path, "/")
	c := &client{base: u, common: " HTTP/1.1\r\nHost: " + u.Host + "\r\n"}
	if key != "" {
		c.common += "Authorization: Bearer " + key + "\r\n"
	}
	return c, nil
}

// connect dials at the first request. Ending ctx fails whatever the client is doing.
func (r *Run) connect(ctx context.Context, base string) *client {
	c, _ := newClient(base, r.Key) // New has checked the URL
	c.ctx = ctx
	return c
}

func (c *client) dial() error {
	address := net.JoinHostPort(c.base.Hostname(), cmp.Or(c.base.Port(), c.base.Scheme))
	dial := (&net.Dialer{Timeout: patience}).DialContext
	if c.base.Scheme == "https" {
		dial = (&tls.Dialer{NetDialer: &net.Dialer{Timeout: patience}}).DialContext
	}
	conn, err := dial(c.ctx, "tcp", address)
	if err == nil {
		c.conn, c.in, c.unbind = conn, bufio.NewReader(conn), context.AfterFunc(c.ctx, func() { conn.Close() })
	}
	return err
}

func (c *client) close() {
	if c.conn != nil {
		c.unbind()
		c.conn.Close()
		c.conn = nil
	}
}

// refusal is an answer that is not a success.
type refusal struct {
	status     int
	retryAfter time.Duration
	text       string
}

func (e *refusal) Error() string { return fmt.Sprintf("status %d: %q", e.status, e.text) }

// do sends a request, whose headers are whole lines. A success is given to read, which may be nil.
func (c *client) do(method, path, headers string, body []byte, read func(*http.Response) error) (err error) {
	if c.conn == nil {
		if err := c.dial(); err != nil {
			return err
		}
	}
	out := append(append(append(append(c.out[:0], method...), ' '), c.base.EscapedPath()...), path...)
	out = append(append(append(out, c.common...), headers...), "Content-Length: "...)
	c.out = append(append(strconv.AppendInt(out, int64(len(body)), 10), "\r\n\r\n"...), body...)
	resp, err := c.exchange()
	if err != nil {
		c.close()
		return cmp.Or(c.ctx.Err(), err)
	}
	defer resp.Body.Close()
	if resp.StatusCode/100 != 2 {
		text, _ := io.ReadAll(io.LimitReader(resp.Body, 512))
		seconds, _ := strconv.Atoi(resp.Header.Get("Retry-After"))
		err = &refusal{resp.StatusCode, time.Duration(max(seconds, 1)) * time.Second, string(text)}
	} else if read != nil {
		_ = c.conn.SetDeadline(time.Time{}) // a read may go on for as long as the run does
		if err = read(resp); err != nil {
			resp.Close = true
		}
	}
	if resp.Close {
		c.close()
	}
	return err
}

func (c *client) exchange() (*http.Response, error) {
	if err := c.conn.SetDeadline(time.Now().Add(patience)); err != nil {
		return nil, err
	}
	if _, err := c.conn.Write(c.out); err != nil {
		return nil, err
	}
	return http.ReadResponse(c.in, nil)
}
