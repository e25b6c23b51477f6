package gateway

import (
	"context"
	"net/http"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"

	"github.com/behalf-iam/behalf/internal/base/problem"
)

// A Meter is told of each request. It must not block.
type Meter interface {
	// Decided has the denial's code, or an empty code if the request was allowed.
	// held says that the time includes a wait for people.
	Decided(denial problem.Code, took time.Duration, held bool)
	// Finished is for an allowed request, once its reply has ended.
	Finished(took time.Duration, held, failed bool)
}

// An observation times and traces one request. Nothing that the agent or the tool wrote goes into a span,
// but for the IDs of the trace and the reply's status: a collector is not held to the log's standards.
type observation struct {
	began   time.Time
	held    bool
	failure problem.Code // of a request that was allowed

	// These are nil unless the request is sampled. step is the decision's span, and then the tool's.
	whole, step trace.Span
}

// beginObserving starts the clock and the trace. It returns onHold, wrapped to note the wait.
func (x *exchange) beginObserving(onHold func(string)) func(string) {
	o := &x.observed
	o.began = time.Now()
	if x.gateway.tracer != nil {
		x.beginTrace()
	}
	return func(approval string) {
		o.held = true
		if onHold != nil {
			onHold(approval)
		}
	}
}

func (x *exchange) beginTrace() {
	method := x.r.Method
	switch method {
	case http.MethodGet, http.MethodHead, http.MethodPost, http.MethodPut,
		http.MethodPatch, http.MethodDelete, http.MethodOptions, http.MethodConnect:
	default:
		method = "_OTHER"
	}

	// tracestate and baggage are the agent's free text, so they are not read.
	carrier := propagation.MapCarrier{"traceparent": x.r.Header.Get("Traceparent")}
	parent := propagation.TraceContext{}.Extract(context.Background(), carrier)
	ctx, span := x.gateway.tracer.Start(parent, "request",
		trace.WithSpanKind(trace.SpanKindServer),
		trace.WithAttributes(attribute.String("http.request.method", method)))
	if span.IsRecording() {
		x.observed.whole = span
		_, x.observed.step = x.gateway.tracer.Start(ctx, "decision")
	}
}

// observeDecision notes the decision. If denial is nil, the exchange must have its permit already.
func (x *exchange) observeDecision(denial *problem.Problem) {
	o := &x.observed
	var code problem.Code
	if denial != nil {
		code = denial.Code
	}
	x.gateway.meter.Decided(code, time.Since(o.began), o.held)
	if o.whole == nil {
		return
	}

	o.step.SetAttributes(attribute.Bool("behalf.held", o.held))
	o.step.End()
	if denial != nil {
		o.whole.SetAttributes(attribute.String("behalf.decision", string(code)))
		return
	}
	o.whole.SetAttributes(
		attribute.String("behalf.decision", "allowed"),
		attribute.Int64("behalf.entry", x.permit.Index()))
	_, o.step = x.gateway.tracer.Start(trace.ContextWithSpan(context.Background(), o.whole), "tool",
		trace.WithSpanKind(trace.SpanKindClient),
		trace.WithAttributes(attribute.String("behalf.tool", x.permit.Tool.Name)))
}

// endObserving must be deferred, since a reply that breaks off ends in a panic.
func (x *exchange) endObserving() {
	o := &x.observed
	if x.permit != nil {
		x.gateway.meter.Finished(time.Since(o.began), o.held, o.failure != "")
	}
	if o.whole == nil {
		return
	}
	if x.permit != nil {
		if x.outcome.Status != 0 {
			o.step.SetAttributes(attribute.Int("http.response.status_code", x.outcome.Status))
		}
		if o.failure != "" {
			o.step.SetStatus(codes.Error, string(o.failure))
			o.whole.SetStatus(codes.Error, string(o.failure))
		}
		o.step.End()
	}
	o.whole.End()
}
