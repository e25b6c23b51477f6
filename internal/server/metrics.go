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

func newMetrics(a *authority.Authority) *metrics {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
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
