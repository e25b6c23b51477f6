package server_test

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"

	collector "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	otlp "go.opentelemetry.io/proto/otlp/trace/v1"
	"go.yaml.in/yaml/v3"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/dev/need"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/ext/traces"
	"github.com/behalf-iam/behalf/internal/server"
)

func scrape(k *Kit) string {
	resp := Must(http.Get(k.URL() + "/metrics"))
	defer resp.Body.Close()
	return string(Must(io.ReadAll(resp.Body)))
}

func awaitMetrics(k *Kit, lines ...string) {
	k.T.Helper()
	for _, line := range lines {
		Eventually(k.T, "the metrics have "+line, func() bool { return strings.Contains(scrape(k), "\nbehalf_"+line+"\n") })
	}
}

func TestMetricsFollowTheServer(t *testing.T) {
	t.Parallel()
	k := New(t)
	a := k.Run("robbie", "shop:read", "shop:pay")
	a.Get("/docs/a").WantOK()
	a.Get("/staff/1").Want(problem.Constraint, "")
	reply := pay(t.Context(), a, 70)
	ap := awaitApproval(k, 1)
	awaitMetrics(k, "held_requests 1")
	Check(k.Do("alice", yes(ap)))
	(<-reply).WantOK()
	awaitMetrics(k, "held_requests 0", `decisions_total{code="allowed"} 2`, `decisions_total{code="constraint"} 1`, "decision_duration_seconds_count 2",
		"request_duration_seconds_count 1", `admissions_total{result="admitted"} 1`, "nodes 1", "log_writable 1", "log_unconfirmed_seconds 0")
	if got := regexp.MustCompile(`robbie|alice|shop|commit_entries_count 0|log_entries 0`).FindString(scrape(k)); got != "" {
		t.Errorf("the metrics have %q", got)
	}
	k.Server.Store().InterceptCommits(func(func() error) error { return errors.New("the disk is full") })
	a.Get("/docs/a").Want(problem.Unavailable, "")
	awaitMetrics(k, "log_writable 0")
	k.Server.Store().InterceptCommits(nil)
	awaitMetrics(k, "log_writable 1")
}

func TestAlertsAndDocsNameRealMetrics(t *testing.T) {
	t.Parallel()
	served, alerts := scrape(New(t)), Must(os.ReadFile(filepath.Join(need.Root(t), "deploy", "alerts.yaml")))
	var file struct {
		Groups []struct {
			Rules []struct{ Alert, Expr string }
		}
	}
	Check(yaml.Unmarshal(alerts, &file))
	// A series must be there from the start, with its label, or an alert on its increase would miss the first.
	for _, rule := range file.Groups[0].Rules {
		names := regexp.MustCompile(`behalf_\w+(\{.*?\})?`).FindAllString(rule.Expr, -1)
		if len(names) == 0 && !strings.HasPrefix(rule.Expr, "up{") {
			t.Errorf("%s names no metric", rule.Alert)
		}
		for _, name := range names {
			if !regexp.MustCompile(`\n` + regexp.QuoteMeta(name) + `[ {]`).MatchString(served) {
				t.Errorf("%s names %s, which is not served", rule.Alert, name)
			}
		}
	}
	page := string(Must(os.ReadFile(filepath.Join(need.Root(t), "docs", "reference", "metrics.md"))))
	for _, m := range regexp.MustCompile(`# TYPE (behalf_\w+)`).FindAllStringSubmatch(served, -1) {
		if !strings.Contains(page, "`"+m[1]+"`") {
			t.Errorf("metrics.md lacks %s", m[1])
		}
	}
}

// A receiver is an OTLP collector, for both protocols.
type receiver struct {
	collector.UnimplementedTraceServiceServer
	mu    sync.Mutex
	spans []*otlp.Span
}

func (r *receiver) Export(_ context.Context, req *collector.ExportTraceServiceRequest) (*collector.ExportTraceServiceResponse, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, resource := range req.GetResourceSpans() {
		for _, scope := range resource.GetScopeSpans() {
			r.spans = append(r.spans, scope.GetSpans()...)
		}
	}
	return new(collector.ExportTraceServiceResponse), nil
}

// traced returns the spans of what an agent does.
func traced(t *testing.T, protocol, share string, do func(*Agent)) []*otlp.Span {
	r, env := new(receiver), map[string]string{"OTEL_EXPORTER_OTLP_PROTOCOL": protocol, "OTEL_TRACES_SAMPLER_ARG": share}
	if protocol == "grpc" {
		s, l := grpc.NewServer(), Listen()
		collector.RegisterTraceServiceServer(s, r)
		go s.Serve(l)
		defer s.Stop()
		env["OTEL_EXPORTER_OTLP_TRACES_ENDPOINT"] = "http://" + l.Addr().String()
	} else {
		s := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, req *http.Request) {
			if export := new(collector.ExportTraceServiceRequest); req.URL.Path == "/v1/traces" {
				Check(proto.Unmarshal(Must(io.ReadAll(req.Body)), export))
				Must(r.Export(req.Context(), export))
			}
		}))
		defer s.Close()
		env["OTEL_EXPORTER_OTLP_ENDPOINT"] = s.URL
	}
	tracer, flush, err := traces.Start(t.Context(), func(name string) string { return env[name] }, slog.New(slog.DiscardHandler))
	Check(err)
	k := New(t, func(c *server.Config) { c.Tracer = tracer })
	do(k.Run("bot", "shop:read", "shop:pay"))
	k.Stop()
	flush()
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.spans
}

func TestTracesContinueTheAgentsAndKeepNoContent(t *testing.T) {
	t.Parallel()
	const traceID, parentID = "4bf92f3577b34da6a3ce929d0e0e4736", "00f067aa0ba902b7"
	for _, protocol := range []string{"", "grpc"} {
		spans := traced(t, protocol, "", func(a *Agent) {
			a.Post("/payments?memo=PRIVATE", jsonType, `{"total": 5, "to": "PRIVATE"}`, "Traceparent: 00-"+traceID+"-"+parentID+"-00", "Tracestate: a=PRIVATE").WantOK()
			a.Get("/staff/PRIVATE", "Traceparent: PRIVATE").Want(problem.Constraint, "")
			a.Do(NewRequest("PRIVATE", "http://private.test/", nil))
		})
		named := map[string]*otlp.Span{}
		for _, s := range spans {
			if hex.EncodeToString(s.GetTraceId()) == traceID {
				named[s.GetName()] = s
			}
		}
		request, all := named["request"], fmt.Sprint(spans)
		if len(spans) != 7 || hex.EncodeToString(request.GetParentSpanId()) != parentID || string(named["decision"].GetParentSpanId()) != string(request.GetSpanId()) ||
			string(named["tool"].GetParentSpanId()) != string(request.GetSpanId()) || !strings.Contains(all, "constraint") ||
			strings.Contains(strings.ToLower(all), "private") || strings.Contains(all, Token) {
			t.Errorf("%q: the spans are %s", protocol, all)
		}
	}
}

func TestAnAgentCannotForceSampling(t *testing.T) {
	t.Parallel()
	// The flag says sampled, and a sampler that goes by the ID would take this one at any share.
	if spans := traced(t, "", "0.000000001", func(a *Agent) {
		for range 20 {
			a.Get("/docs/a", "Traceparent: 00-00000000000000010000000000000000-00f067aa0ba902b7-01").WantOK()
		}
	}); len(spans) > 0 {
		t.Errorf("got %v", spans)
	}
	if tracer, _, err := traces.Start(t.Context(), func(string) string { return "" }, nil); tracer != nil || err != nil {
		t.Errorf("without an endpoint, got %v, %v", tracer, err)
	}
}
