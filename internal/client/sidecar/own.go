package sidecar

import (
	"bytes"
	"cmp"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/isolate/capture"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/internal/wire/channel"
)

// This file serves a client that asks the proxy for one of the agent's own servers, because the client does not
// read NO_PROXY, or reads it in another way. The connection goes back into the box, and never leaves the box.

func (s *Sidecar) isOwnServer(req *http.Request) bool {
	name := strings.ToLower(req.URL.Hostname())
	if s.box == nil || !capture.IsLocal(name) && !slices.Contains(s.box.Aliases, name) {
		return false
	}

	// A policy may give a tool such a host.
	usualPort := req.URL.Port() == "80" || req.URL.Port() == "443"
	return !slices.ContainsFunc(s.run.Admission().Tools, func(tool api.ToolHint) bool {
		return slices.Contains(tool.Hosts(), req.URL.Host) || usualPort && slices.Contains(tool.Hosts(), name)
	})
}

func (s *Sidecar) returnToBox(conn net.Conn, req *http.Request, head []byte) {
	server, err := s.box.Dial(net.JoinHostPort(req.URL.Hostname(), cmp.Or(req.URL.Port(), "80")))
	if err != nil || conn.SetDeadline(time.Time{}) != nil {
		return
	}
	defer server.Close()
	if req.Method == http.MethodConnect {
		_, err = io.WriteString(conn, "HTTP/1.1 200 Connection established\r\n\r\n")
	} else {
		_, err = server.Write(forOrigin(req, head))
	}
	if err == nil {
		channel.Pipe(conn, server)
	}
}

// forOrigin returns a request's head as a server takes it. The server is asked to close
// afterwards, since the client's next request on the connection may be for another host.
func forOrigin(req *http.Request, head []byte) []byte {
	out := fmt.Appendf(nil, "%s %s %s\r\n", req.Method, req.URL.RequestURI(), req.Proto)
	upgrade := req.Header.Get("Upgrade") != ""
	if !upgrade {
		out = append(out, "Connection: close\r\n"...)
	}
	_, headers, _ := bytes.Cut(head, []byte("\n"))
	for line := range bytes.Lines(headers) {
		name, _, _ := strings.Cut(strings.ToLower(string(line)), ":")
		if !strings.HasPrefix(name, "proxy-") && (upgrade || name != "connection") {
			out = append(out, line...)
		}
	}
	return out
}
