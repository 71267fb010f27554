package e2e

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/millrace-streams/millrace/test/testenv"
)

// cutPollConn delivers only so many bytes of what the server sends.
type cutPollConn struct {
	net.Conn
	left int
}

func (c *cutPollConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if n > c.left {
		n, err = c.left, io.ErrUnexpectedEOF
	}
	c.left -= n
	return n, err
}

// cutPoller long-polls as the Python example does: it keeps the last cursor that came in a whole answer,
// and after any failure asks again, through any frontend.
type cutPoller struct {
	random *rand.Rand
	d      testenv.Deployment
	url    string
	// place is the parameter that says where it is.
	place string
	got   []string
	cuts  int
}

func (p *cutPoller) poll(ctx context.Context) error {
	limit := 1 + p.random.IntN(6)
	whole := p.random.IntN(1200 + 300*limit) // reaches from the status line to past the end
	transport := &http.Transport{DisableKeepAlives: true, DialContext: func(ctx context.Context, network, addr string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, network, addr)
		return &cutPollConn{conn, whole}, err
	}}
	url := fmt.Sprintf("%s%s&%s&limit=%d&wait_timeout_ms=30000", p.d.Server(p.random.IntN(2)).URL, p.url, p.place, limit)
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return err
	}
	req.Header.Set("Authorization", "Bearer "+testenv.AdminKey)
	var body []byte
	resp, err := transport.RoundTrip(req)
	if err == nil {
		defer resp.Body.Close()
		body, err = io.ReadAll(resp.Body)
	}
	if err != nil {
		p.cuts++
		return ctx.Err()
	}
	var page shownPage
	if resp.StatusCode != http.StatusOK || json.Unmarshal(body, &page) != nil {
		return fmt.Errorf("%s gave %d %s", url, resp.StatusCode, body)
	}
	for _, e := range page.Events {
		p.got = append(p.got, fmt.Sprint(e.Seq, " ", string(e.Data)))
	}
	p.place = "cursor=" + page.Pagination.Next
	return nil
}

func TestEventStreamsReadsThatAreCutGetTheLogExactly(t *testing.T) {
	t.Parallel()
	seed, err := strconv.ParseUint(cmp.Or(os.Getenv("RAPID_SEED"), "1"), 10, 64)
	require.NoError(t, err)
	d := testenv.Deployment(testenv.StartCluster(t, 2).Frontends)
	s, random := newEventStream(t, d.Server(0).Client), rand.New(rand.NewPCG(seed, 0))
	var log, events []string
	for seq := range 120 {
		data := fmt.Sprintf(`{"n":%d,"text":"%s"}`, seq, strings.Repeat("你\\n", random.IntN(20)))
		log, events = append(log, fmt.Sprint(seq, " ", data)), append(events, fmt.Sprintf(`{"key":"k%d","type":"a.b","data":%s}`, random.IntN(9), data))
	}

	ctx, cancel := context.WithTimeout(t.Context(), testenv.Patience)
	defer cancel()
	readers, ctx := errgroup.WithContext(ctx)
	pollers := map[string]*cutPoller{
		"alone":      {url: s.events() + "?", place: "start_sequence=0", random: rand.New(rand.NewPCG(seed, 1))},
		"in a group": {url: s.events() + "?consumer_group=g&consumer_id=a", place: "cursor=none&start_sequence=0", random: rand.New(rand.NewPCG(seed, 2))},
	}
	for _, p := range pollers {
		p.d = d
		readers.Go(func() (err error) {
			for err == nil && len(p.got) < len(log) {
				err = p.poll(ctx)
			}
			return err
		})
	}
	for len(events) > 0 {
		n := min(1+random.IntN(5), len(events))
		s.publish(t, d.Server(random.IntN(2)).Client, events[:n]...)
		events = events[n:]
	}
	require.NoError(t, readers.Wait())
	for name, p := range pollers {
		require.Equal(t, log, p.got, name)
		require.Positive(t, p.cuts, name)
	}
}
