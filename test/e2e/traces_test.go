package e2e

import (
	"encoding/hex"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	tracepb "go.opentelemetry.io/proto/otlp/trace/v1"

	"github.com/millrace-streams/millrace/test/testenv"
)

const callerSpan = "00f067aa0ba902b7"

// tracedAs returns a trace's id, and the headers of a JSON request within it.
func tracedAs(n int, flags string) (id string, headers []string) {
	id = fmt.Sprintf("%032x", n)
	return id, []string{"traceparent", "00-" + id + "-" + callerSpan + "-" + flags, "Content-Type", "application/json"}
}

// requireSteps checks that a trace has one append, made of just these steps, one after another.
func requireSteps(t *testing.T, request *tracepb.Span, spans map[string][]*tracepb.Span, steps ...string) {
	t.Helper()
	require.ElementsMatch(t, append([]string{"append"}, steps...), slices.Collect(maps.Keys(spans)))
	require.Equal(t, callerSpan, hex.EncodeToString(request.ParentSpanId))
	require.Len(t, spans["append"], 1)
	parent := spans["append"][0]
	require.Equal(t, request.SpanId, parent.ParentSpanId)
	// Wall clocks are read apart from the monotonic ones that give the lengths.
	const slack = 1e6
	at := parent.StartTimeUnixNano
	for _, name := range steps {
		step := spans[name][0]
		require.Equal(t, parent.SpanId, step.ParentSpanId, name)
		require.InDelta(t, at, step.StartTimeUnixNano, slack, name)
		require.GreaterOrEqual(t, step.EndTimeUnixNano, step.StartTimeUnixNano, name)
		at = step.EndTimeUnixNano
	}
	require.LessOrEqual(t, at, parent.EndTimeUnixNano+slack)
}

func TestACollectorReceivesTracesAndMetrics(t *testing.T) {
	t.Parallel()
	c, cluster := startCollector(t), testenv.StartCluster(t, 0)
	cluster.Env = c.env("OTEL_BSP_SCHEDULE_DELAY=20", "OTEL_METRIC_EXPORT_INTERVAL=250", "OTEL_BSP_MAX_QUEUE_SIZE=10000")
	f := cluster.AddProxiedFrontend(uploading("--upload-slots", "1")...)
	orders := createStream(t, f.Client, "orders")

	t.Run("an append", func(t *testing.T) {
		id, headers := tracedAs(1, "01")
		resp := f.Do(t, http.MethodPost, orders.path()+"?note=canary", `["canary","canary"]`, headers...).Require(t, http.StatusNoContent)
		request, spans := c.trace(t, id)
		requireSteps(t, request, spans, "batch", "upload", "queue", "commit", "journal")
		require.Equal(t, "POST /v1/stream/{name:.*}", request.Name)
		require.EqualValues(t, http.StatusNoContent, attributeOf(request.Attributes, "http.response.status_code").GetIntValue())
		require.Equal(t, "orders", attributeOf(request.Attributes, "millrace.stream").GetStringValue())
		require.Equal(t, resp.Header.Get("X-Request-Id"), attributeOf(request.Attributes, "millrace.request_id").GetStringValue())
		require.EqualValues(t, 2, attributeOf(spans["append"][0].Attributes, "millrace.records").GetIntValue())
		require.Contains(t, cluster.Bucket.Keys(t), attributeOf(spans["upload"][0].Attributes, "millrace.segment").GetStringValue())

		testenv.WaitFor(t, "the records to be counted", func() bool {
			points := c.metric("millrace.appended.records").GetSum().GetDataPoints()
			return len(points) == 1 && points[0].GetAsInt() == 2 && c.metric("millrace.upload.duration") != nil
		})
		require.EqualValues(t, 1, c.metric("millrace.upload.duration").GetHistogram().DataPoints[0].Count)
	})

	t.Run("appends that share a batch", func(t *testing.T) {
		const appends = 8
		f.ToS3.Hang()
		var answers []<-chan testenv.Response
		for i := range appends {
			_, headers := tracedAs(100+i, "01")
			answers = append(answers, inBackground(t, f.Client, http.MethodPost, orders.path(), "1", headers...))
		}
		testenv.WaitFor(t, "the appends to wait", func() bool { return scrape(t, f.Client).sum("millrace_budget_requests") == appends+1 })
		f.ToS3.Heal()
		sharers, claimed := map[string]int64{}, map[string]int64{}
		for i, answer := range answers {
			testenv.Receive(t, "an append", answer).Require(t, http.StatusNoContent)
			id, _ := tracedAs(100+i, "01")
			request, spans := c.trace(t, id)
			requireSteps(t, request, spans, "batch", "upload", "queue", "commit", "journal")
			segment := attributeOf(spans["upload"][0].Attributes, "millrace.segment").GetStringValue()
			sharers[segment]++
			claimed[segment] = attributeOf(spans["batch"][0].Attributes, "millrace.batch.appends").GetIntValue()
		}
		require.Equal(t, sharers, claimed)
		require.Less(t, len(sharers), appends)
	})

	t.Run("express", func(t *testing.T) {
		f.Do(t, http.MethodPost, "/v1/streams", `{"stream":"fast","config":{"storage_class":"express"}}`, asJSON...).Require(t, http.StatusCreated)
		id, headers := tracedAs(2, "01")
		f.Do(t, http.MethodPost, "/v1/streams/fast/records", `{"records":[{"body":"canary"}]}`, headers...).Require(t, http.StatusOK)
		request, spans := c.trace(t, id)
		requireSteps(t, request, spans, "queue", "commit")
		require.True(t, attributeOf(spans["append"][0].Attributes, "millrace.express").GetBoolValue())
	})

	t.Run("inline", func(t *testing.T) {
		id, headers := tracedAs(5, "01")
		cluster.AddFrontend().Do(t, http.MethodPost, orders.path(), "1", headers...).Require(t, http.StatusNoContent)
		request, spans := c.trace(t, id)
		requireSteps(t, request, spans, "queue", "commit", "journal")
	})

	t.Run("a long session", func(t *testing.T) {
		const inTrace, later = 200, 3
		id, headers := tracedAs(3, "01")
		session := f.WithHTTP2(t).OpenAppendSession(t, "/v1/streams/orders/records", headers[:2]...)
		go session.Send(slices.Repeat([][]byte{testenv.AppendInput(`"canary"`)}, inTrace+later)...)
		for range inTrace + later {
			require.Zero(t, session.Next(t).Status)
		}
		require.NoError(t, session.Close())
		_, err := session.Answer()
		require.ErrorIs(t, err, io.EOF)
		request, spans := c.trace(t, id)
		for _, name := range []string{"append", "batch", "upload", "commit"} {
			require.Len(t, spans[name], inTrace, name)
		}
		require.Len(t, c.find(func(s *tracepb.Span) bool {
			return len(s.Links) == 1 && slices.Equal(s.Links[0].SpanId, request.SpanId) && len(s.ParentSpanId) == 0
		}), later)
	})

	t.Run("a failed upload", func(t *testing.T) {
		impatient := cluster.AddProxiedFrontend(uploading(quickTimeout...)...)
		orders.append(t, impatient.Client, "1")
		impatient.ToS3.Refuse()
		id, headers := tracedAs(4, "01")
		resp := impatient.Do(t, http.MethodPost, orders.path(), "1", headers...).Require(t, http.StatusServiceUnavailable)
		request, spans := c.trace(t, id)
		requireSteps(t, request, spans, "batch", "upload")
		for _, s := range []*tracepb.Span{request, spans["append"][0], spans["upload"][0]} {
			require.Equal(t, tracepb.Status_STATUS_CODE_ERROR, s.Status.GetCode(), s.Name)
		}
		testenv.WaitFor(t, "both ids in the log", func() bool {
			return strings.Contains(impatient.Output(), "request_id="+resp.Header.Get("X-Request-Id")+" trace_id="+id)
		})
	})

	require.NotContains(t, c.everything(), "canary")
	require.NotContains(t, c.everything(), testenv.AdminKey)
	require.NotContains(t, f.Output(), "let me in")
}

func TestStoppingSendsWhatWasSampled(t *testing.T) {
	t.Parallel()
	c := startCollector(t)
	s := testenv.StartServer(t, c.env("OTEL_BSP_SCHEDULE_DELAY=600000", "OTEL_TRACES_SAMPLER=parentbased_traceidratio", "OTEL_TRACES_SAMPLER_ARG=0"), "--anonymous")
	orders := createStream(t, s.Client, "orders")
	id, sampled := tracedAs(1, "01")
	_, unsampled := tracedAs(2, "00")
	for _, headers := range [][]string{sampled, unsampled, asJSON, append([]string{"traceparent", "00-nonsense-01"}, asJSON...)} {
		s.Do(t, http.MethodPost, orders.path(), "1", headers...).Require(t, http.StatusNoContent)
	}
	s.Terminate()
	require.Zero(t, s.Wait())
	require.Empty(t, c.find(func(s *tracepb.Span) bool { return hex.EncodeToString(s.TraceId) != id }))
	request, spans := c.trace(t, id)
	requireSteps(t, request, spans, "batch", "upload", "queue", "commit")
	require.EqualValues(t, 4, c.metric("millrace.appended.records").GetSum().DataPoints[0].GetAsInt())

	code, output := testenv.FailToStart(t, c.env("OTEL_EXPORTER_OTLP_PROTOCOL=http/json"))
	require.Equal(t, 1, code)
	require.Contains(t, output, `OTEL_EXPORTER_OTLP_PROTOCOL is "http/json", which is not supported; use http/protobuf or grpc`)
}

func TestErrorsAndLogsCarryTheRequestsID(t *testing.T) {
	t.Parallel()
	s := testenv.StartEmbedded(t, "--log-level", "debug")
	for _, path := range []string{"/v1/stream/none", "/v2/streams/none", "/v1/events/none", "/v1/streams/none", "/api/v2/events/none", "/v2/keys/none", "/none"} {
		resp := s.Do(t, http.MethodGet, path, "", "X-Request-Id", "lb:7f-01")
		require.GreaterOrEqual(t, resp.Status, http.StatusBadRequest, path)
		require.Equal(t, "lb:7f-01", resp.Header.Get("X-Request-Id"), path)
	}
	for _, unsafe := range []string{`a" level=ERROR`, "<b>", "é", strings.Repeat("a", 129)} {
		require.Regexp(t, `^req_\w+$`, s.Do(t, http.MethodGet, "/none", "", "X-Request-Id", unsafe).Header.Get("X-Request-Id"))
	}

	id, headers := tracedAs(1, "01")
	resp := s.Do(t, http.MethodPut, "/v1/stream/orders?access_token=canary", "", headers...).Require(t, http.StatusCreated)
	line := fmt.Sprintf("msg=request request_id=%s trace_id=%s method=PUT path=/v1/stream/orders status=201 duration=", resp.Header.Get("X-Request-Id"), id)
	testenv.WaitFor(t, "the access log", func() bool { return strings.Contains(s.Output(), line) })
	require.NotContains(t, s.Output(), "canary")

	session := s.OpenAppendSession(t, "/v1/streams/orders/records", "X-Request-Id", "appending")
	session.Send([]byte("not protobuf"))
	require.Contains(t, session.Next(t).Body, `"request_id":"appending"`)

	follower := s.OpenSSE(t, "/v1/streams/orders/records?seq_num=0", "X-Request-Id", "following", "Accept", "text/event-stream")
	follower.Next(t)
	s.Do(t, http.MethodDelete, "/v1/stream/orders", "").Require(t, http.StatusNoContent)
	require.Equal(t, "ping", follower.Next(t).Name)
	require.Contains(t, follower.Next(t).Data, `"request_id":"following"`)
}
