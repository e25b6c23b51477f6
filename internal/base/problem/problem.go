// Package problem is the form of every refusal, whether it goes to an agent as
// application/problem+json or to a person's terminal.
package problem

import (
	"errors"
	"fmt"
	"math"
	"net/http"
	"strconv"
	"time"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/base/text"
)

// A Code says why, for programs.
type Code string

// The codes with which a request is denied.
const (
	UnknownTool     Code = "unknown_tool"
	Inadmissible    Code = "inadmissible"
	StalePolicy     Code = "stale_policy"
	OutOfScope      Code = "out_of_scope"
	NoRelation      Code = "no_relation"
	Constraint      Code = "constraint"
	NoClass         Code = "no_class"
	Assurance       Code = "assurance"
	ApprovalDenied  Code = "approval_denied"
	ApprovalTimeout Code = "approval_timeout"
	BadRequest      Code = "bad_request"
	TooLarge        Code = "too_large"
	RateLimited     Code = "rate_limited"
	Unavailable     Code = "unavailable"
)

// UpstreamFailed is no denial: the request was allowed, and the tool did not answer it.
const UpstreamFailed Code = "upstream_failed"

// The further codes with which a person's call is refused.
const (
	Unauthenticated Code = "unauthenticated"
	Forbidden       Code = "forbidden"
	NotFound        Code = "not_found"
	Conflict        Code = "conflict"
)

// Status returns the HTTP status that goes with c.
func (c Code) Status() int {
	switch c {
	case BadRequest:
		return http.StatusBadRequest
	case Unauthenticated:
		return http.StatusUnauthorized
	case NotFound:
		return http.StatusNotFound
	case Conflict:
		return http.StatusConflict
	case TooLarge:
		return http.StatusRequestEntityTooLarge
	case RateLimited:
		return http.StatusTooManyRequests
	case UpstreamFailed:
		return http.StatusBadGateway
	case Unavailable:
		return http.StatusServiceUnavailable
	default:
		return http.StatusForbidden
	}
}

// ContentType is the media type of an encoded Problem.
const ContentType = "application/problem+json"

// A Problem is a refusal. Its methods never change it, so it can be shared.
type Problem struct {
	Status int    `json:"status"`
	Code   Code   `json:"code"`
	Detail string `json:"detail"`         // the cause or the rule, in words
	Hint   string `json:"hint"`           // what to do next
	Entry  *int64 `json:"entry,omitzero"` // where the log records it
	Rule   string `json:"rule,omitempty"` // the constraint or class that decided

	// Part, if it is set, is the part of the request that is refused.
	Part *scope.Part `json:"-"`

	wait time.Duration
}

const maxWords = 4096

// New returns a Problem whose detail is formatted as by [fmt.Sprintf].
func New(code Code, format string, a ...any) *Problem {
	return &Problem{Status: code.Status(), Code: code, Detail: text.Clip(fmt.Sprintf(format, a...), maxWords)}
}

// Try returns p with a hint.
func (p Problem) Try(format string, a ...any) *Problem {
	p.Hint = text.Clip(fmt.Sprintf(format, a...), maxWords)
	return &p
}

// By returns p with the rule that caused it.
func (p Problem) By(rule string) *Problem {
	p.Rule = rule
	return &p
}

// About returns p with the part of a request that it refuses.
func (p Problem) About(action, resource string) *Problem {
	p.Part = &scope.Part{Action: action, Resource: resource}
	return &p
}

// At returns p with the index of its entry.
func (p Problem) At(index int64) *Problem {
	p.Entry = &index
	return &p
}

// After returns p with the time after which a retry can succeed.
func (p Problem) After(wait time.Duration) *Problem {
	p.wait = wait
	return &p
}

func (p *Problem) Error() string { return p.Detail }

// From returns the Problem within err. Any other error is a fault of the server,
// whose words may name its files and are not for the caller.
func From(err error) *Problem {
	if p, ok := errors.AsType[*Problem](err); ok {
		return p
	}
	return New(Unavailable, "the server could not read or write its state").
		Try("try again shortly; the server's own output names the cause")
}

// Is reports whether err is a Problem with the given code.
func Is(err error, code Code) bool {
	p, ok := errors.AsType[*Problem](err)
	return ok && p.Code == code
}

// Write sends p as the reply.
func (p *Problem) Write(w http.ResponseWriter) {
	body, _ := codec.Marshal(p) // New and Try leave only valid UTF-8
	p.send(w, p.Status, ContentType, append(body, '\n'))
}

func (p *Problem) send(w http.ResponseWriter, status int, contentType string, body []byte) {
	h := w.Header()
	if status != p.Status {
		h.Set("Cache-Control", "no-store") // it no longer looks like an error
	}
	h.Set("Content-Type", contentType)
	h.Set("Content-Length", strconv.Itoa(len(body)))
	h.Set("X-Content-Type-Options", "nosniff")
	p.SetRetryAfter(h)
	w.WriteHeader(status)
	_, _ = w.Write(body) // the caller may be gone
}

// SetRetryAfter sets that header, if a later try can succeed.
func (p *Problem) SetRetryAfter(h http.Header) {
	if p.Code == Unavailable || p.wait > 0 {
		h.Set("Retry-After", strconv.Itoa(max(int(math.Ceil(p.wait.Seconds())), 1)))
	}
}
