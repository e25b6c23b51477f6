// Package traces sends spans to an OpenTelemetry collector, if the environment names one. It sets no global provider,
// so the libraries that use that one stay silent.
package traces

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"net/url"
	"strconv"
	"strings"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracegrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	"go.opentelemetry.io/otel/sdk/resource"
	sdk "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace"
)

// flushWithin bounds how long a collector can keep a server from stopping.
const flushWithin = 3 * time.Second

// Start returns a nil tracer if traces are off. stop sends the spans that are waiting, and is never nil.
func Start(ctx context.Context, getenv func(string) string, log *slog.Logger) (_ trace.Tracer, stop func(), _ error) {
	stop = func() {}
	if getenv("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT")+getenv("OTEL_EXPORTER_OTLP_ENDPOINT") == "" ||
		strings.EqualFold(getenv("OTEL_SDK_DISABLED"), "true") || getenv("OTEL_TRACES_EXPORTER") == "none" || strings.HasSuffix(getenv("OTEL_TRACES_SAMPLER"), "always_off") {
		return nil, stop, nil
	}
	share, err := strconv.ParseFloat(cmp.Or(getenv("OTEL_TRACES_SAMPLER_ARG"), "1"), 64)
	if valid := err == nil && share >= 0 && share <= 1; !valid {
		return nil, stop, errors.New("OTEL_TRACES_SAMPLER_ARG is the share of requests to trace: write a number from 0 to 1")
	}
	exporter, err := newExporter(ctx, getenv)
	if err != nil {
		return nil, stop, err
	}
	// The batcher drops spans when its queue is full, so no request waits for the collector.
	provider := sdk.NewTracerProvider(sdk.WithBatcher(&reporting{SpanExporter: exporter, log: log}), sdk.WithSampler(dice(share)),
		sdk.WithResource(resource.NewSchemaless(attribute.String("service.name", cmp.Or(getenv("OTEL_SERVICE_NAME"), "behalf")))))
	return provider.Tracer("github.com/behalf-iam/behalf"), func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), flushWithin)
		defer cancel()
		_ = provider.Shutdown(ctx) // the exporter reports its own faults
	}, nil
}

func newExporter(ctx context.Context, getenv func(string) string) (sdk.SpanExporter, error) {
	exact := getenv("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT")
	endpoint, err := url.Parse(cmp.Or(exact, getenv("OTEL_EXPORTER_OTLP_ENDPOINT")))
	if err != nil || endpoint.Host == "" || endpoint.Scheme != "http" && endpoint.Scheme != "https" {
		// It is not repeated, because it may hold a password.
		return nil, errors.New("the OTLP endpoint is not a URL: write it as in https://collector.example.com:4318")
	}
	switch cmp.Or(getenv("OTEL_EXPORTER_OTLP_TRACES_PROTOCOL"), getenv("OTEL_EXPORTER_OTLP_PROTOCOL")) {
	case "grpc":
		return otlptracegrpc.New(ctx, otlptracegrpc.WithEndpointURL(endpoint.String()))
	case "", "http/protobuf":
		if exact == "" {
			endpoint = endpoint.JoinPath("v1", "traces")
		}
		return otlptracehttp.New(ctx, otlptracehttp.WithEndpointURL(endpoint.String()))
	}
	return nil, errors.New("the OTLP protocol is not one that behalf speaks: set OTEL_EXPORTER_OTLP_TRACES_PROTOCOL to http/protobuf or grpc")
}

// dice samples a share of requests. The usual samplers go by the parent's flag or by the trace's ID, and an agent chooses both.
type dice float64

func (d dice) Description() string { return "dice" }

func (d dice) ShouldSample(p sdk.SamplingParameters) sdk.SamplingResult {
	parent := trace.SpanContextFromContext(p.ParentContext)
	if parent.IsSampled() && !parent.IsRemote() || rand.Float64() < float64(d) { // the runtime seeds it, and nothing shows its output
		return sdk.SamplingResult{Decision: sdk.RecordAndSample}
	}
	return sdk.SamplingResult{Decision: sdk.Drop}
}

// reporting tells the server's log, once an outage, what the SDK would tell its global handler. One goroutine calls it.
type reporting struct {
	sdk.SpanExporter
	log     *slog.Logger
	failing bool
}

func (r *reporting) ExportSpans(ctx context.Context, spans []sdk.ReadOnlySpan) error {
	err := r.SpanExporter.ExportSpans(ctx, spans)
	if err != nil && !r.failing {
		r.log.Warn("the collector does not take traces, so they are dropped", "error", err)
	}
	r.failing = err != nil
	return nil
}
