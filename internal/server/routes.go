package server

import "net/http"

// routes is a mux that remembers its patterns, which [http.ServeMux] does not tell, so
// that a test can hold openapi.yaml to them. The mux is not embedded: nothing can get past the list.
type routes struct {
	mux      http.ServeMux
	patterns []string
}

func (r *routes) Handle(pattern string, handler http.Handler) {
	r.mux.Handle(pattern, handler)
	r.patterns = append(r.patterns, pattern)
}

func (r *routes) HandleFunc(pattern string, handler http.HandlerFunc) { r.Handle(pattern, handler) }

func (r *routes) ServeHTTP(w http.ResponseWriter, req *http.Request) { r.mux.ServeHTTP(w, req) }
