package server

import (
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/behalf-iam/behalf/internal/authority"
	"github.com/behalf-iam/behalf/internal/base/problem"
)

// metrics are served to anyone who can reach the API, so they name no agent,
// person or tool.
type metrics struct {
	registry *prometheus.Registry
	handler  http.Handler

	channels                                        prometheus.Gauge
	refusedHandshakes, failures, checkpointFailures prometheus.Counter
	admitted, refused, unavailable                  prometheus.Counter
	decisionTime, requestTime, commitTime, batch    prometheus.Histogram

	decisions *prometheus.CounterVec
	// byCode is never written once it is made. It saves each request a lookup under a lock,
	// and has each series start at zero.
	byCode map[problem.Code]prometheus.Counter
}

func newMetrics() *metrics {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector())
	registry.MustRegister(collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))

	with := promauto.With(registry)
	counterBy := func(label, name, help string) *prometheus.CounterVec {
		return with.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, []string{label})
	}
	counter := func(name, help string) prometheus.Counter {
		return with.NewCounter(prometheus.CounterOpts{Name: name, Help: help})
	}
	histogram := func(name, help string, buckets []float64) prometheus.Histogram {
		return with.NewHistogram(prometheus.HistogramOpts{Name: name, Help: help, Buckets: buckets})
	}

	short := []float64{.0005, .001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5}
	admissions := counterBy("result", "behalf_admissions_total", "Applications for admission, by their result.")
	m := &metrics{
		registry: registry,
		handler:  promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 4}),

		admitted:    admissions.WithLabelValues("admitted"),
		refused:     admissions.WithLabelValues("refused"),
		unavailable: admissions.WithLabelValues("unavailable"),

		channels:  with.NewGauge(prometheus.GaugeOpts{Name: "behalf_channels", Help: "Open channels to sidecars."}),
		decisions: counterBy("code", "behalf_decisions_total", "Requests, by their denial's code or as allowed."),

		refusedHandshakes: counter("behalf_refused_handshakes_total",
			"Channels that failed to open."),
		failures: counter("behalf_request_failures_total",
			"Allowed requests that the tool, the agent or a revocation broke off."),
		checkpointFailures: counter("behalf_checkpoint_failures_total",
			"Checkpoints that could not be signed or kept."),

		decisionTime: histogram("behalf_decision_duration_seconds",
			"Time until a request's entry is durable, unless it was held.", short),
		requestTime: histogram("behalf_request_duration_seconds",
			"Time until an allowed request's reply ends, unless it was held.", append(short, 10, 30, 60, 300)),
		commitTime: histogram("behalf_log_commit_duration_seconds",
			"Time that a commit of the log takes.", short),
		batch: histogram("behalf_log_commit_entries",
			"Entries that share a commit.", prometheus.ExponentialBuckets(1, 2, 12)),
	}

	m.byCode = map[problem.Code]prometheus.Counter{"": m.decisions.WithLabelValues("allowed")}
	denials := []problem.Code{
		problem.UnknownTool, problem.Inadmissible, problem.StalePolicy, problem.OutOfScope, problem.NoRelation,
		problem.Constraint, problem.NoClass, problem.Assurance, problem.ApprovalDenied, problem.ApprovalTimeout,
		problem.BadRequest, problem.TooLarge, problem.RateLimited, problem.Unavailable,
	}
	for _, code := range denials {
		m.byCode[code] = m.decisions.WithLabelValues(string(code))
	}
	return m
}

// watch adds the gauges that are read from the authority at each scrape.
func (m *metrics) watch(a *authority.Authority, inUse func() map[string]int64) {
	m.registry.MustRegister(prometheus.CollectorFunc(func(out chan<- prometheus.Metric) {
		gauge := func(name, help string, value float64) {
			out <- prometheus.MustNewConstMetric(prometheus.NewDesc(name, help, nil, nil), prometheus.GaugeValue, value)
		}

		v := a.Vitals()
		writable := 0.0
		if v.Writable {
			writable = 1
		}
		gauge("behalf_log_entries", "Durable entries in the log.", float64(v.Entries))
		gauge("behalf_log_writable", "1 unless this node's last commit failed.", writable)
		gauge("behalf_log_unconfirmed_seconds", "For how long this node may have missed other nodes' entries.",
			v.Unconfirmed.Seconds())
		gauge("behalf_nodes", "Nodes that serve from the log.", float64(v.Nodes))
		gauge("behalf_held_requests", "Requests that wait for people, on all nodes.", float64(v.Held))
		gauge("behalf_open_findings", "Findings that nobody has cleared.", float64(v.Findings))

		taken := prometheus.NewDesc("behalf_in_use", "How much is taken of each thing that has a limit.",
			[]string{"of"}, nil)
		for of, n := range inUse() {
			out <- prometheus.MustNewConstMetric(taken, prometheus.GaugeValue, float64(n), of)
		}
		if a.Policy() != nil {
			gauge("behalf_policy_stale_timestamp_seconds", "When the catalog must have been signed again.",
				float64(a.PolicyStatus().Stale.Unix()))
		}
	}))
}

func (m *metrics) Decided(denial problem.Code, took time.Duration, held bool) {
	count := m.byCode[denial]
	if count == nil {
		count = m.decisions.WithLabelValues(string(denial))
	}
	count.Inc()
	if !held {
		m.decisionTime.Observe(took.Seconds())
	}
}

func (m *metrics) Finished(took time.Duration, held, failed bool) {
	if failed {
		m.failures.Inc()
	}
	if !held {
		m.requestTime.Observe(took.Seconds())
	}
}

func (m *metrics) Committed(entries int64, took time.Duration) {
	m.batch.Observe(float64(entries))
	m.commitTime.Observe(took.Seconds())
}

func (m *metrics) CheckpointFailed() { m.checkpointFailures.Inc() }

// admission counts the outcome of an application for admission, and passes the outcome on.
func (m *metrics) admission(result any, err error) (any, error) {
	switch {
	case err == nil:
		m.admitted.Inc()
	case problem.From(err).Code == problem.Unavailable:
		m.unavailable.Inc()
	default:
		m.refused.Inc()
	}
	return result, err
}
