package server

import (
	"bufio"
	"cmp"
	"context"
	"net/http"
	"strconv"

	"github.com/behalf-iam/behalf/internal/authority"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/log/ledger"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/policy/conform"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

func (s *Server) addLogRoutes(mux *routes) {
	a := s.authority
	mux.Handle("GET /v1/log", reading(a, s.listLog))
	mux.Handle("GET /v1/log/export", reading(a, s.exportLog))
	mux.Handle("GET /v1/log/{index}/story", reading(a, ofEntry(a.Explain)))
	mux.Handle("GET /v1/log/{index}/proof", reading(a, ofEntry(a.Prove)))
	mux.Handle("POST /v1/restorations", plain(a, a.Acknowledge))
	mux.Handle("POST /v1/policy/preview", reading(a, s.previewDraft))
	mux.Handle("GET /v1/conformance", reading(a, s.showConformance))
}

func (s *Server) exportLog(w http.ResponseWriter, r *http.Request, who *authority.Reader) (any, error) {
	return nil, s.stream(w, func(out *bufio.Writer) error { return s.authority.Export(r.Context(), who, out) })
}

func (s *Server) previewDraft(w http.ResponseWriter, r *http.Request, who *authority.Reader) (any, error) {
	return s.authority.Preview(r.Context(), who, func() (policy.Files, error) { return readDraft(w, r) })
}

func (s *Server) showConformance(_ http.ResponseWriter, r *http.Request, who *authority.Reader) (any, error) {
	profile, err := conform.ParseProfile(r.URL.Query().Get("profile"))
	if err != nil {
		return nil, problem.New(problem.BadRequest, "%v", err).Try("or leave it out")
	}
	return s.authority.Conformance(who, profile)
}

func ofEntry[T any](read func(context.Context, *authority.Reader, int64) (T, error)) call[api.Call] {
	return func(_ http.ResponseWriter, r *http.Request, who *authority.Reader) (any, error) {
		index, err := strconv.ParseInt(r.PathValue("index"), 10, 64)
		if err != nil {
			return nil, problem.New(problem.BadRequest, "an entry's index is a whole number").
				Try("behalf log list shows them")
		}
		return read(r.Context(), who, index)
	}
}

func (s *Server) listLog(w http.ResponseWriter, r *http.Request, who *authority.Reader) (any, error) {
	q := r.URL.Query()
	n, err := strconv.Atoi(q.Get("last"))
	if q.Has("last") && (err != nil || n < 0) {
		return nil, problem.New(problem.BadRequest, "last is not a count").Try("give a whole number, or 0 for all")
	}
	filter, err := ledger.ParseFilter(q)
	if err != nil {
		return nil, problem.New(problem.BadRequest, "%v", err).Try("correct it")
	}

	return nil, s.stream(w, func(out *bufio.Writer) error {
		if !q.Has("follow") || q.Get("follow") == "false" {
			return s.authority.List(r.Context(), who, &filter, n, out, nil)
		}
		return s.authority.List(r.Context(), who, &filter, n, out, func() error {
			select {
			case <-s.stopping:
				return problem.New(problem.Unavailable, "the server is stopping")
			default:
				return cmp.Or(out.Flush(), http.NewResponseController(w).Flush())
			}
		})
	})
}
