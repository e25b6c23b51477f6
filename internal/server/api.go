package server

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"

	"github.com/behalf-iam/behalf/internal/authority"
	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/identity/attest"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/internal/wire/channel"
)

const (
	maxBody        = 256 << 10
	maxControlBody = 2 * attest.MaxSize // evidence, in base64, with a history
	maxPolicyBody  = 8 * policy.MaxFileSize
)

// Handler returns the HTTP API, which openapi.yaml describes.
func (s *Server) Handler() http.Handler {
	a := s.authority
	mux := new(routes)
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", s.ready)
	mux.Handle("GET /metrics", s.metrics.handler)
	mux.HandleFunc("GET /v1/openapi.yaml", serveOpenAPI)
	mux.HandleFunc("GET /v1/server", s.describe)
	mux.HandleFunc("GET /v1/checkpoint", s.serveCheckpoint)
	mux.HandleFunc("GET "+channel.Path, s.serveChannel)
	s.addLogRoutes(mux)
	s.addIdPRoutes(mux)

	// Each of these routes takes a person's sign-off of a change.
	mux.Handle("POST /v1/policy", signed(a, s.signPolicy))
	mux.Handle("POST /v1/renewals", plain(a, a.Renew))
	mux.Handle("POST /v1/secrets", withBody(a, a.SetSecret))
	mux.Handle("POST /v1/grants", withBody(a, a.Grant))
	mux.Handle("POST /v1/revocations", plain(a, a.Revoke))
	mux.Handle("POST /v1/invitations", plain(a, a.Invite))
	mux.Handle("POST /v1/answers", signed(a, s.answerApproval))
	mux.Handle("POST /v1/reinstatements", plain(a, a.Reinstate))
	mux.Handle("POST /v1/retirements", plain(a, a.Retire))
	mux.Handle("POST /v1/reviews", plain(a, a.Review))
	mux.Handle("POST /v1/clearances", plain(a, a.Clear))
	mux.Handle("POST /v1/vouchings", plain(a, a.Vouch))
	mux.Handle("POST /v1/logins", withBody(a, a.Login))
	mux.Handle("POST /v1/signins", plain(a, a.SignIn))
	mux.Handle("POST /v1/logouts", plain(a, a.Logout))
	mux.Handle("POST /v1/subscriptions", plain(a, a.Subscribe))

	// These routes only read.
	mux.Handle("GET /v1/policy", reading(a, s.showPolicy))
	mux.Handle("POST /v1/policy/code", reading(a, s.measureCode))
	mux.Handle("GET /v1/status", reading(a, s.status))
	mux.Handle("GET /v1/approvals", reading(a, s.listApprovals))
	mux.Handle("GET /v1/approvals/watch", reading(a, s.watchApprovals))
	mux.Handle("GET /v1/agents", reading(a, s.listAgents))
	mux.Handle("GET /v1/definitions", reading(a, s.listDefinitions))

	mux.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) {
		problem.New(problem.NotFound, "this server has no such route").
			Try("check the method, and that it is not older than the client").Write(w)
	})
	return mux
}

func (s *Server) describe(w http.ResponseWriter, _ *http.Request) {
	a := s.authority
	reply(w, api.Server{
		Identifier: a.Identity().Identifier().String(),
		History:    keys.FormatHistory(a.History()),
		Channel:    s.channelAddress,
		Console:    s.consoleURL,
		LogKey:     a.LogSigner().VerifierKey(),
		Policy:     a.PolicyStatus(),
		IdP:        a.IdP(),
	}, nil)
}

func (s *Server) serveCheckpoint(w http.ResponseWriter, r *http.Request) {
	state, err := s.authority.LogState(r.Context(), api.ParseSeen(r.URL.Query()))
	reply(w, state, err)
}

func (s *Server) signPolicy(w http.ResponseWriter, r *http.Request, so *authority.Signed[api.Manifest]) (any, error) {
	return s.authority.SignPolicy(r.Context(), so, func() (*api.SignedPolicy, error) {
		return readBody[api.SignedPolicy](w, r, maxPolicyBody)
	})
}

func (s *Server) answerApproval(w http.ResponseWriter, r *http.Request, so *authority.Signed[api.Answer]) (any, error) {
	_ = http.NewResponseController(w).SetReadDeadline(time.Time{}) // or ReadTimeout would end the wait for a push
	return s.authority.Answer(r.Context(), so)
}

func (s *Server) showPolicy(_ http.ResponseWriter, _ *http.Request, who *authority.Reader) (any, error) {
	return s.authority.SignedPolicy(who), nil
}

func (s *Server) listApprovals(_ http.ResponseWriter, r *http.Request, who *authority.Reader) (any, error) {
	return s.authority.Approvals(r.Context(), who, r.URL.Query().Get("id"))
}

func (s *Server) listAgents(_ http.ResponseWriter, r *http.Request, who *authority.Reader) (any, error) {
	return s.authority.Agents(r.Context(), who, r.URL.Query().Get("name"))
}

func (s *Server) listDefinitions(_ http.ResponseWriter, r *http.Request, who *authority.Reader) (any, error) {
	if refusal := s.authority.OnlyOwners(who, "read the definitions that pins hide"); refusal != nil {
		return nil, refusal
	}
	return s.gateway.Definitions(r.URL.Query().Get("run"), r.URL.Query().Get("tool")), nil
}

func (s *Server) ready(w http.ResponseWriter, _ *http.Request) {
	// A stale catalog does not count: taking the server out of service would keep
	// owners from renewing the catalog.
	err := s.authority.Fault()
	if s.isStopping() {
		err = problem.New(problem.Unavailable, "the server is stopping").Try("use another node")
	}
	if err != nil {
		problem.From(err).Write(w)
		return
	}
	fmt.Fprintln(w, "ok")
}

// watchApprovals sends the list of approvals, as a line, whenever it changes. A
// client that polled would need a signature each time.
func (s *Server) watchApprovals(w http.ResponseWriter, r *http.Request, who *authority.Reader) (any, error) {
	controller := http.NewResponseController(w)
	_ = controller.SetReadDeadline(time.Time{}) // or ReadTimeout would end the watch
	w.Header().Set("Content-Type", "application/jsonl")
	tick := time.NewTicker(250 * time.Millisecond)
	defer tick.Stop()

	for seen := "none"; ; {
		if mark := s.authority.ApprovalsMark(who); mark != seen {
			approvals, err := s.authority.Approvals(r.Context(), who, "")
			if err != nil {
				panic(http.ErrAbortHandler)
			}
			line, _ := codec.Marshal(approvals) // each approval was read from JSON
			if _, err := w.Write(append(line, '\n')); err != nil || controller.Flush() != nil {
				return nil, nil // the watcher has gone
			}
			seen = mark
		}
		select {
		case <-r.Context().Done():
			return nil, nil
		case <-s.stopping:
			return nil, nil
		case <-tick.C:
		}
	}
}

// A call handles a person's call. It returns nil if it has written its own reply.
type call[B signoff.Body] func(http.ResponseWriter, *http.Request, *authority.Signed[B]) (any, error)

// signed lets only a fresh sign-off of the kind B reach handle.
func signed[B signoff.Body](a *authority.Authority, handle call[B]) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		so, err := api.ParseAuthorization(r.Header.Get("Authorization"))
		if err != nil {
			w.Header().Set("WWW-Authenticate", "Behalf")
			problem.New(problem.Unauthenticated, "%v", err).Try("use the behalf command").Write(w)
			return
		}
		authenticated, err := authority.Authenticate[B](r.Context(), a, so)
		handle.answer(w, r, authenticated, err)
	}
}

// plain is [signed] for a statement that comes with nothing else.
func plain[B signoff.Body](
	a *authority.Authority, act func(context.Context, *authority.Signed[B]) (*api.Result, error),
) http.HandlerFunc {
	return signed(a, func(_ http.ResponseWriter, r *http.Request, so *authority.Signed[B]) (any, error) {
		return act(r.Context(), so)
	})
}

// withBody is [signed] for a statement that comes with a body of the type T.
// The body is read only once the sign-off has been authenticated.
func withBody[B signoff.Body, T, R any](
	a *authority.Authority, act func(context.Context, *authority.Signed[B], *T) (R, error),
) http.HandlerFunc {
	return signed(a, func(w http.ResponseWriter, r *http.Request, so *authority.Signed[B]) (any, error) {
		body, err := readBody[T](w, r, maxBody)
		if err != nil {
			return nil, err
		}
		return act(r.Context(), so, body)
	})
}

// answer handles the call, unless err says that authentication failed, and writes the reply.
func (handle call[B]) answer(w http.ResponseWriter, r *http.Request, who *authority.Signed[B], err error) {
	var result any
	if err == nil {
		result, err = handle(w, r, who)
	}
	if result != nil || err != nil {
		reply(w, result, err)
	}
}

// reading is [signed] for a call whose statement must name the call's URI.
// It also accepts the bearer token that an app has got for an ID-JAG.
func reading(a *authority.Authority, handle call[api.Call]) http.HandlerFunc {
	bySignOff := signed(a, func(w http.ResponseWriter, r *http.Request, who *authority.Reader) (any, error) {
		if who.Body().URI != r.URL.RequestURI() {
			return nil, problem.New(problem.Unauthenticated, "the sign-off is for another call").Try("sign this one")
		}
		return handle(w, r, who)
	})
	return func(w http.ResponseWriter, r *http.Request) {
		if token := bearerOf(r); token != "" {
			who, err := a.Bearer(token)
			handle.answer(w, r, who, err)
		} else {
			bySignOff(w, r)
		}
	}
}

// readBody never returns nil.
func readBody[T any](w http.ResponseWriter, r *http.Request, limit int64) (*T, error) {
	v := new(T)
	// This fails for a call within the process, which has no deadline.
	_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(time.Minute))
	b, err := io.ReadAll(http.MaxBytesReader(w, r.Body, limit))
	if _, over := errors.AsType[*http.MaxBytesError](err); over {
		return v, problem.New(problem.TooLarge, "the body is over the limit of %d bytes", limit).Try("send less")
	}
	if err != nil || len(b) > 0 && codec.Unmarshal(b, v) != nil {
		// The decoder's words could quote a secret.
		return v, problem.New(problem.BadRequest, "the body is not the JSON that this route takes").
			Try("check that the server is not older than the client")
	}
	return v, nil
}

func reply(w http.ResponseWriter, v any, err error) {
	var b []byte
	if err == nil {
		b, err = codec.Marshal(v)
	}
	if err != nil {
		problem.From(err).Write(w)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	_, _ = w.Write(append(b, '\n')) //nolint:gosec // it is JSON, and says so; the caller may be gone
}

// stream sends lines of JSON. It returns an error only if nothing has been sent;
// after that, all it can do is break the connection.
func (s *Server) stream(w http.ResponseWriter, write func(*bufio.Writer) error) error {
	w.Header().Set("Content-Type", "application/jsonl")
	_ = http.NewResponseController(w).SetReadDeadline(time.Time{}) // or ReadTimeout would end a long export
	sent := &startedWriter{Writer: w}
	buffered := bufio.NewWriterSize(sent, 32<<10)
	err := write(buffered)
	if err == nil {
		err = buffered.Flush()
	}

	if _, refusal := errors.AsType[*problem.Problem](err); err != nil && !refusal {
		s.config.Log.Warn("could not send the log", "error", err)
	}
	if err != nil && sent.started {
		panic(http.ErrAbortHandler)
	}
	return err
}

type startedWriter struct {
	io.Writer
	started bool
}

func (w *startedWriter) Write(p []byte) (int, error) {
	w.started = true
	return w.Writer.Write(p)
}
