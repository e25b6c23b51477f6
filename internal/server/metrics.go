package server

import (
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/behalf-iam/behalf/internal/authority"
)

// metrics are served to anyone who can reach the API, so they name no agent,
// person or tool.
type metrics struct {
	handler           http.Handler
	channels          prometheus.Gauge
	refusedHandshakes prometheus.Counter
	decisions         *prometheus.CounterVec
}

func newMetrics(a *authority.Authority, inUse func() map[string]int64) *metrics {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	registry.MustRegister(usage{inUse, prometheus.NewDesc("behalf_in_use", "How much is taken of each thing that has a limit.", []string{"of"}, nil)})
	with := promauto.With(registry)
	with.NewGaugeFunc(prometheus.GaugeOpts{Name: "behalf_policy_stale_timestamp_seconds", Help: "When the catalog must have been signed again."},
		func() float64 { return float64(a.PolicyStatus().Stale.Unix()) })
	return &metrics{
		handler:           promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 4}),
		channels:          with.NewGauge(prometheus.GaugeOpts{Name: "behalf_channels", Help: "Open channels to sidecars."}),
		refusedHandshakes: with.NewCounter(prometheus.CounterOpts{Name: "behalf_refused_handshakes_total", Help: "Channels that failed to open."}),
		decisions: with.NewCounterVec(prometheus.CounterOpts{Name: "behalf_decisions_total", Help: "Requests, by their denial's code or as allowed."},
			[]string{"code"}),
	}
}

// usage reads its gauges only when it is scraped, so that they cost a request nothing.
type usage struct {
	read func() map[string]int64
	desc *prometheus.Desc
}

func (u usage) Describe(out chan<- *prometheus.Desc) { out <- u.desc }

func (u usage) Collect(out chan<- prometheus.Metric) {
	for of, n := range u.read() {
		out <- prometheus.MustNewConstMetric(u.desc, prometheus.GaugeValue, float64(n), of)
	}
}
