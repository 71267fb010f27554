package e2e

import (
	"context"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	dto "github.com/prometheus/client_model/go"
	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"
	"github.com/stretchr/testify/require"
	"go.yaml.in/yaml/v3"

	"github.com/millrace-streams/millrace/test/testenv"
)

const requestsMetric = "http_server_request_duration_seconds"

// scraped is /metrics as Prometheus's own parser reads it.
type scraped map[string]*dto.MetricFamily

func scrape(t *testing.T, c testenv.Client) scraped {
	t.Helper()
	parser := expfmt.NewTextParser(model.LegacyValidation)
	families, err := parser.TextToMetricFamilies(strings.NewReader(c.Do(t, http.MethodGet, "/metrics", "").Require(t, http.StatusOK).Body))
	require.NoError(t, err)
	return families
}

// sum adds up the series that have all the labels, given as name=value. Of a histogram it takes the count.
func (s scraped) sum(name string, labels ...string) (total float64) {
	for _, m := range s[name].GetMetric() {
		matches := 0
		for _, l := range m.Label {
			if slices.Contains(labels, l.GetName()+"="+l.GetValue()) {
				matches++
			}
		}
		if matches == len(labels) {
			total += m.GetCounter().GetValue() + m.GetGauge().GetValue() + float64(m.GetHistogram().GetSampleCount())
		}
	}
	return total
}

func (s scraped) labels(name string) []string {
	names := map[string]bool{}
	for _, m := range s[name].GetMetric() {
		for _, l := range m.Label {
			names[l.GetName()] = true
		}
	}
	return slices.Sorted(maps.Keys(names))
}

func awaitMetric(t *testing.T, c testenv.Client, want float64, name string, labels ...string) {
	t.Helper()
	testenv.WaitFor(t, fmt.Sprint(name, labels, " to be ", want), func() bool { return scrape(t, c).sum(name, labels...) == want })
}

func TestMetricsCountWhatEachFrontendDoes(t *testing.T) {
	t.Parallel()
	testenv.OnBothDeployments(t, func(t *testing.T, d testenv.Deployment) {
		writer, reader := d.Server(0).Client, d.Server(1).Client
		orders := createStream(t, writer, "orders")
		producer := append([]string{"Producer-Id", "p", "Producer-Epoch", "0", "Producer-Seq", "0"}, asJSON...)
		writer.Do(t, http.MethodPost, orders.path(), "[10,20,30]", producer...).Require(t, http.StatusOK)
		writer.Do(t, http.MethodPost, orders.path(), "[10,20,30]", producer...).Require(t, http.StatusNoContent)
		writer.Do(t, http.MethodPost, orders.path(), "{", asJSON...).Require(t, http.StatusBadRequest)
		for range 2 {
			require.Equal(t, "[10,20,30]", reader.Do(t, http.MethodGet, orders.path(), "").Body)
		}
		const route = "http_route=/v1/stream/{name:.*}"
		awaitMetric(t, writer, 3, requestsMetric, route, "http_request_method=POST")
		awaitMetric(t, reader, 2, requestsMetric, route, "http_request_method=GET", "http_response_status_code=200", "live=false")
		written, read := scrape(t, writer), scrape(t, reader)
		require.EqualValues(t, 1, written.sum(requestsMetric, route, "http_response_status_code=400"))
		require.EqualValues(t, 3, written.sum("millrace_appended_records_total"), "neither the repeat nor the refusal counts")
		require.EqualValues(t, 6, written.sum("millrace_appended_bytes_total"))
		require.EqualValues(t, 2, written.sum("millrace_batch_appends"))
		require.EqualValues(t, 6, read.sum("millrace_read_records_total"))
		require.EqualValues(t, 2*len("[10,20,30]"), read.sum("millrace_read_bytes_total"))
		require.Zero(t, read.sum("millrace_store_errors_total")+read.sum("millrace_index_errors_total")+read.sum("millrace_faults_total"))
		if len(d) > 1 {
			require.Zero(t, read.sum("millrace_appended_records_total")+written.sum("millrace_read_records_total"))
			require.EqualValues(t, 1, read.sum("millrace_cache_misses_total", "cache=blocks"))
			require.EqualValues(t, 1, read.sum("millrace_cache_hits_total", "cache=blocks"))
		}

		t.Run("followers", func(t *testing.T) {
			followers := []*testenv.SSE{reader.OpenSSE(t, orders.path()+"?offset=now&live=sse"), reader.OpenSSE(t, orders.path()+"?offset=now&live=sse")}
			awaitMetric(t, reader, 2, "millrace_followers")
			orders.append(t, writer, "40")
			awaitMetric(t, reader, 8, "millrace_read_records_total")
			for _, f := range followers {
				f.Close()
			}
			awaitMetric(t, reader, 0, "millrace_followers")
			awaitMetric(t, reader, 2, requestsMetric, route, "live=true")
		})
		t.Run("hostile names", func(t *testing.T) { requireBoundedSeries(t, writer) })
		t.Run("groups", func(t *testing.T) { requireGroupLag(t, d) })
		t.Run("the manual and the alerts", func(t *testing.T) {
			served := scrape(t, writer)
			requireDocumented(t, served)
			requireAlertsServed(t, served)
		})
	}, uploading("--group-lease", "200ms", "--upkeep-interval", "0")...)
}

func requireBoundedSeries(t *testing.T, c testenv.Client) {
	series := func(round int) (n int) {
		name := url.PathEscape(fmt.Sprintf(`canary"}\%d`, round))
		c.Do(t, http.MethodPut, "/v1/stream/"+name, "1", "S2-Basin", fmt.Sprint("canary-", round)).Require(t, http.StatusCreated)
		c.Do(t, http.MethodGet, "/v2/streams/"+name, "").Require(t, http.StatusNotFound)
		c.Do(t, http.MethodGet, "/"+name, "").Require(t, http.StatusNotFound)
		c.Do(t, fmt.Sprint("canary", round), "/v1/stream/"+name, "").Require(t, http.StatusMethodNotAllowed)
		for _, family := range scrape(t, c) {
			require.NotContains(t, family.String(), "canary")
			n += len(family.Metric)
		}
		return n
	}
	first := series(0)
	for round := range 5 {
		require.Equal(t, first, series(round+1))
	}
}

// requireGroupLag has groups that were each polled once, through one frontend, by a consumer that then died.
func requireGroupLag(t *testing.T, d testenv.Deployment) {
	const groups, named = 23, 20
	s, watcher := newGroupStream(t, d, 1), d.Server(1).Client
	name := func(i int) string { return fmt.Sprintf(`g"}\é%d`, i) }
	for i := range groups {
		s.publish(1, 1)
		s.do(http.MethodGet, "/events?consumer_id=a&wait_timeout_ms=0&consumer_group="+url.QueryEscape(name(i)), "").Require(t, http.StatusOK)
		if i > 0 {
			s.do(http.MethodPost, "/groups/"+url.PathEscape(name(i))+"/reset", `{"to":"latest"}`).Require(t, http.StatusOK)
		}
	}
	s.publish(100, 1)
	testenv.WaitFor(t, "the dead consumer's lag", func() bool {
		m := scrape(t, watcher)
		return m.sum("millrace_group_lag", "namespace=millrace", "group="+name(0)) == 100+groups && m.sum("millrace_group_members") == 0
	})
	m := scrape(t, watcher)
	require.EqualValues(t, groups, m.sum("millrace_groups"))
	require.EqualValues(t, 100+groups, m.sum("millrace_group_lag_max"))
	require.Len(t, m["millrace_group_lag"].Metric, named)
	require.EqualValues(t, 100+groups-named, m.sum("millrace_group_lag", "group="+name(named-1)))

	s.do(http.MethodDelete, "/groups/"+url.PathEscape(name(0)), "").Require(t, http.StatusNoContent)
	awaitMetric(t, watcher, 0, "millrace_group_lag", "group="+name(0))
	require.Len(t, scrape(t, watcher)["millrace_group_lag"].Metric, named, "another takes its place")
}

func requireDocumented(t *testing.T, served scraped) {
	manual, err := os.ReadFile("../../docs/monitoring.md")
	require.NoError(t, err)
	documented, want := map[string]string{}, map[string]string{}
	for _, row := range regexp.MustCompile("(?m)^\\| `(\\w+)` \\| (counter|gauge|histogram) \\|([^|]*)\\|").FindAllStringSubmatch(string(manual), -1) {
		documented[row[1]] = fmt.Sprint(row[2], slices.Sorted(slices.Values(regexp.MustCompile(`\w+`).FindAllString(row[3], -1))))
	}
	for name, family := range served {
		if !regexp.MustCompile(`^(go_|process_|target_info$)`).MatchString(name) {
			want[name] = fmt.Sprint(strings.ToLower(family.GetType().String()), served.labels(name))
		}
	}
	require.Equal(t, want, documented)
}

func requireAlertsServed(t *testing.T, served scraped) {
	text, err := os.ReadFile("../../deploy/alerts.yml")
	require.NoError(t, err)
	manual, err := os.ReadFile("../../docs/monitoring.md")
	require.NoError(t, err)
	var file struct {
		Groups []struct {
			Rules []struct{ Alert, Expr string }
		}
	}
	require.NoError(t, yaml.Unmarshal(text, &file))
	require.NotEmpty(t, file.Groups[0].Rules)
	selector, matcher := regexp.MustCompile(`\b(up|(?:millrace|http)_\w+)\b(\{[^}]*\})?`), regexp.MustCompile(`(\w+)(=~?)"([^"]*)"`)
	for _, rule := range file.Groups[0].Rules {
		require.Contains(t, string(manual), "`"+rule.Alert+"`")
		selectors := selector.FindAllStringSubmatch(rule.Expr, -1)
		require.NotEmpty(t, selectors, rule.Alert)
		for _, s := range selectors {
			name := s[1]
			if name == "up" { // Prometheus makes it
				continue
			}
			if base := regexp.MustCompile(`_(bucket|count)$`).ReplaceAllString(name, ""); served[base].GetType() == dto.MetricType_HISTOGRAM {
				name = base
			}
			require.Contains(t, slices.Collect(maps.Keys(served)), name, rule.Alert)
			for _, m := range matcher.FindAllStringSubmatch(s[2], -1) {
				require.Contains(t, append(served.labels(name), "job"), m[1], rule.Alert)
				if m[2] == "=" && m[1] != "job" {
					require.Contains(t, served[name].String(), `"`+m[3]+`"`, rule.Alert)
				}
			}
		}
	}
}

func TestMetricsShowAnOutageWhileItLasts(t *testing.T) {
	t.Parallel()
	f := testenv.StartCluster(t, 0).AddProxiedFrontend(append([]string{
		"--ack", "index", "--upkeep-interval", "50ms", "--default-storage-class", "express", "--metrics-key", "scraper",
	}, quickTimeout...)...)
	scraper := f.WithKey("scraper")
	scraper.Do(t, http.MethodGet, "/v2/streams", "").Require(t, http.StatusUnauthorized)
	f.WithKey("scrape").Do(t, http.MethodGet, "/metrics", "").Require(t, http.StatusUnauthorized)
	orders := createStream(t, f.Client, "orders")
	backlogs := []string{
		"millrace_journal_lag_commits", "millrace_journal_lag_seconds", "millrace_express_backlog_bytes",
		"millrace_upkeep_backlog_namespaces", "millrace_upkeep_backlog_seconds",
	}
	await := func(raised bool, names ...string) {
		t.Helper()
		for _, name := range names {
			testenv.WaitFor(t, fmt.Sprint(name, " above zero to be ", raised), func() bool { return scrape(t, scraper).sum(name) > 0 == raised })
		}
	}

	f.ToS3.Refuse()
	orders.append(t, f.Client, "1")
	await(true, append(backlogs, "millrace_store_errors_total")...)
	testenv.WaitFor(t, "a pass to fail", func() bool { return scrape(t, scraper).sum("millrace_upkeep_passes_total", "outcome=failed") > 0 })
	f.ToS3.Heal()
	await(false, backlogs...)

	f.Do(t, http.MethodPost, orders.path(), `"`+strings.Repeat("x", 300<<10)+`"`, asJSON...).Require(t, http.StatusNoContent)
	require.EqualValues(t, 1, scrape(t, scraper).sum("millrace_express_diverted_total"))

	f.ToRedis.Refuse()
	f.Do(t, http.MethodGet, orders.path(), "").Require(t, http.StatusServiceUnavailable)
	await(true, "millrace_index_errors_total", "millrace_faults_total")
}

func TestAFullFrontendCanBeScraped(t *testing.T) {
	t.Parallel()
	s := testenv.StartEmbedded(t, "--max-requests", "10")
	orders := createStream(t, s.Client, "orders")
	for range 9 {
		s.OpenSSE(t, orders.path()+"?offset=now&live=sse")
	}
	s.Do(t, http.MethodGet, orders.path(), "").Require(t, http.StatusServiceUnavailable)
	m := scrape(t, s.Client)
	require.EqualValues(t, 1, m.sum("millrace_budget_refusals_total", "reason=requests"))
	require.EqualValues(t, 10, m.sum("millrace_budget_requests"))
	require.EqualValues(t, 10, m.sum("millrace_budget_requests_limit"))
	require.Zero(t, m.sum("millrace_faults_total"), "overload is no fault")
}

func TestAClientWhoLeavesIsNoFailure(t *testing.T) {
	t.Parallel()
	f := testenv.StartCluster(t, 0).AddProxiedFrontend()
	orders := createStream(t, f.Client, "orders")
	f.ToRedis.Hang()
	ctx, leave := context.WithCancel(t.Context())
	go func() { _, _ = f.Try(ctx, http.MethodGet, orders.path(), "") }()
	awaitMetric(t, f.Client, 2, "millrace_budget_requests")
	leave()
	awaitMetric(t, f.Client, 1, requestsMetric, "http_response_status_code=499")
	require.Zero(t, scrape(t, f.Client).sum("millrace_faults_total"))
}
