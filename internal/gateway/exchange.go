package gateway

import (
	"compress/gzip"
	"compress/zlib"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"hash"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/authority"
	"github.com/behalf-iam/behalf/internal/problem"
	"github.com/behalf-iam/behalf/internal/protocol"
)

// An exchange is one allowed request and its reply.
type exchange struct {
	gateway *Gateway
	w       http.ResponseWriter
	r       *http.Request
	in      *protocol.HTTP
	permit  *authority.Permit

	replying bool // the agent has been sent a status
	sum      hash.Hash
	outcome  authority.Outcome
}

var errAgentGone = errors.New("the agent hung up")

func (x *exchange) forward() error {
	u, err := x.gateway.upstream(x.permit.Tool, x.permit.Secret)
	if err != nil {
		return err
	}
	out := x.in.Forward(u.tool)
	out.Header = u.requestHeader(x.r.Header)
	if !x.in.Body.Done() {
		// A tool may answer while the body is still coming. HTTP/2 always allows that.
		_ = http.NewResponseController(x.w).EnableFullDuplex()
	}
	// RoundTrip follows no redirect: the agent gets it, and its next request is judged afresh.
	reply, err := u.transport.RoundTrip(out.WithContext(x.permit.Context()))
	if err != nil {
		return err
	}
	defer reply.Body.Close()
	x.outcome.Status = reply.StatusCode
	if reply.StatusCode < 200 {
		return errors.New("the tool switched protocols unasked")
	}
	return x.relay(u, reply)
}

// closeIfUnread keeps the rest of a body from being taken for the next request.
func (x *exchange) closeIfUnread() {
	if x.r.ProtoMajor == 1 && !x.in.Body.Done() {
		x.w.Header().Set("Connection", "close")
	}
}

func (x *exchange) relay(u *upstream, reply *http.Response) error {
	body, err := u.readable(reply)
	if err != nil {
		return err
	}
	header := x.w.Header()
	header["Content-Type"] = nil // or net/http would guess one
	u.copyReplyHeader(header, reply.Header, "")
	x.closeIfUnread()
	x.replying = true
	x.w.WriteHeader(reply.StatusCode)

	controller := http.NewResponseController(x.w)
	defer x.unblockOnCut(controller)()
	if reply.ContentLength < 0 && controller.Flush() != nil {
		return errAgentGone
	}
	buf, _ := x.gateway.buffers.Get().(*[32 << 10]byte)
	defer x.gateway.buffers.Put(buf)
	x.sum = sha256.New()
	scrubbed := u.scrubber.Stream(x)
	for {
		n, err := body.Read(buf[:])
		if _, err := scrubbed.Write(buf[:n]); err != nil {
			return err
		}
		if err == io.EOF {
			break
		}
		if err != nil {
			return err
		}
		// More may be long in coming, and the agent must not wait for it.
		if controller.Flush() != nil {
			return errAgentGone
		}
	}
	if err := scrubbed.End(); err != nil {
		return err
	}
	u.copyReplyHeader(header, reply.Trailer, http.TrailerPrefix)
	if x.outcome.Received > 0 {
		x.outcome.Reply = hex.EncodeToString(x.sum.Sum(nil))
	}
	return nil
}

// Write sends a part of the reply's body to the agent.
func (x *exchange) Write(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	if err := x.permit.Context().Err(); err != nil {
		return 0, err
	}
	n, err := x.w.Write(p)
	x.sum.Write(p[:n])
	if x.outcome.Received += int64(n); err != nil {
		return n, errAgentGone
	}
	return n, nil
}

// unblockOnCut ends a write to an agent that has stopped reading, if the request
// is cut. The result must be called before the handler returns.
func (x *exchange) unblockOnCut(controller *http.ResponseController) (stop func()) {
	done := make(chan struct{})
	cancel := context.AfterFunc(x.permit.Context(), func() {
		defer close(done)
		_ = controller.SetWriteDeadline(time.Unix(1, 0)) // fails only if the agent is gone
	})
	return func() {
		if !cancel() {
			<-done
		}
	}
}

// readable returns the reply's body in a form that can be scrubbed, and corrects
// the reply to match.
func (u *upstream) readable(reply *http.Response) (io.Reader, error) {
	encoding := strings.ToLower(strings.Join(reply.Header["Content-Encoding"], ","))
	if u.scrubber == nil || encoding == "" || encoding == "identity" {
		return reply.Body, nil
	}
	reply.Header.Del("Content-Encoding")
	reply.Header.Del("Content-Length")
	if reply.ContentLength == 0 || reply.Request.Method == http.MethodHead ||
		reply.StatusCode == http.StatusNoContent || reply.StatusCode == http.StatusNotModified {
		return http.NoBody, nil
	}
	reply.ContentLength = -1
	switch encoding {
	case "gzip", "x-gzip":
		return gzip.NewReader(reply.Body)
	case "deflate":
		return zlib.NewReader(reply.Body)
	}
	return nil, problem.New(problem.UpstreamFailed, "the tool %s replied in an encoding that was not asked for and cannot be searched for the secret", u.tool.Name).
		Try("have the tool honour Accept-Encoding")
}
