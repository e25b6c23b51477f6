package server

import (
	"net/http"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/wire/channel"
)

// serveChannel takes a channel on the HTTP port. From the upgrade on, the channel is like any other.
func (s *Server) serveChannel(w http.ResponseWriter, r *http.Request) {
	if err := s.refuseChannel(r); err != nil {
		problem.From(err).Write(w)
		return
	}
	if conn, err := channel.Upgrade(w, r); err == nil {
		go s.takeChannel(conn) // so that the request and its buffers are not kept
	}
}

func (s *Server) refuseChannel(r *http.Request) error {
	switch {
	// A browser always sends an Origin, and no page, not even the console's, has any business here.
	case len(r.Header["Origin"]) > 0:
		return problem.New(problem.Forbidden, "a web page cannot open a channel").Try("use behalf run")
	case !strings.EqualFold(r.Header.Get("Upgrade"), "websocket"):
		return problem.New(problem.BadRequest, "this route takes only a WebSocket").
			Try("have any proxy in between pass on the Upgrade and Connection headers")
	case s.takeChannel == nil || s.isStopping():
		return problem.New(problem.Unavailable, "the server is taking no channels").
			Try("use another node").After(time.Second)
	}
	return s.authority.CheckCapacity()
}
