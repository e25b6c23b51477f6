package gateway

import (
	"bytes"
	"compress/gzip"
	"compress/zlib"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"hash"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"github.com/behalf-iam/behalf/internal/authority"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/vault"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/protocol"
	"github.com/behalf-iam/behalf/internal/remote/cloud"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// An exchange is one HTTP request and its reply. Its permit is nil until the request is allowed.
type exchange struct {
	gateway *Gateway
	w       http.ResponseWriter
	r       *http.Request
	in      *protocol.HTTP
	permit  *authority.Permit
	masker  *protocol.Masker // nil unless the tool has mask_secrets

	conn io.Closer // the connection that r came over

	// onlyListening says that the tool is streaming, and has had all of the request.
	onlyListening atomic.Bool

	replying bool      // the agent has been sent a status
	hijacked bool      // the connection is no longer HTTP
	sum      hash.Hash // of the body that the agent has been sent
	outcome  authority.Outcome
	observed observation
}

// linger is how long the tool's end of a cut stream stays open, with nothing passing.
// Closing the tool's end and recording the outcome are most of the work, and when thousands of
// streams are cut at once, that work must not keep the last agent waiting.
const linger = 150 * time.Millisecond

var errAgentGone = errors.New("the agent hung up")

// forward sends an allowed request to its tool with the real credential, and relays the reply.
func (x *exchange) forward() error {
	if x.permit.Tool.Kind == policy.Tunnel {
		return x.tunnel()
	}

	u, err := x.gateway.upstream(x.permit)
	if err != nil {
		return err
	}
	ctx := x.permit.Context()
	credential, err := u.source.credential(x.permit)
	if err != nil {
		return err
	}

	toTool, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	defer context.AfterFunc(ctx, func() {
		if x.onlyListening.Load() {
			time.AfterFunc(linger, cancel)
		} else {
			cancel()
		}
	})()

	out, err := x.toolRequest(toTool, u.tool, credential)
	if err != nil {
		return err
	}
	upgrade := isWebSocket(x.r) && credential.aws == nil
	if upgrade {
		if x.permit.HasChecks() {
			return problem.New(problem.Constraint, "what passes through a WebSocket cannot be checked").
				Try("use plain requests")
		}
		askForWebSocket(out.Header, credential.scrubber != nil || x.masker != nil)
	}
	if !x.in.Body.Done() {
		// A tool may answer while the body is still coming. HTTP/2 always allows that.
		_ = http.NewResponseController(x.w).EnableFullDuplex()
		// The transport does not return until it has stopped reading the body.
		defer x.onCut(x.in.Body.Abort)()
	}

	// RoundTrip follows no redirect: the agent gets it, and its next request is judged afresh.
	reply, err := u.transportFor(x.r).RoundTrip(out)
	if err != nil {
		return err
	}
	defer reply.Body.Close()

	if u.tool.Credential.Cloud() {
		x.outcome.RequestID = credential.scrubber.String(cloud.RequestID(out, reply.Header))
	}
	x.outcome.Status = reply.StatusCode
	switch {
	case reply.StatusCode == http.StatusSwitchingProtocols && upgrade:
		return x.webSocket(reply, credential.scrubber)
	case reply.StatusCode < http.StatusOK:
		return errors.New("the tool switched protocols unasked")
	case reply.StatusCode == http.StatusUnauthorized:
		credential.rejected()
	}
	return x.relay(reply, credential.scrubber)
}

// toolRequest returns the request as the tool is to get it, with the credential.
func (x *exchange) toolRequest(ctx context.Context, tool *policy.Tool, credential *credential) (*http.Request, error) {
	out := x.in.Forward(tool).WithContext(ctx)
	out.Header = requestHeader(tool, x.r.Header)
	if x.permit.ChecksReply() { // the reply must come whole, and readable
		out.Header.Del("Range")
		out.Header.Set("Accept-Encoding", "gzip")
	}

	credential.addTo(out)
	switch {
	case tool.Credential.Form == policy.GCP:
		// Google's audit logs keep this header, and Google's replies seldom have an ID of their own.
		out.Header.Set("X-Goog-Request-Reason", fmt.Sprint("behalf entry ", x.permit.Index()))
	case credential.aws != nil:
		if err := signForAWS(out, tool.AWS, x.in.AWS(), *credential.aws); err != nil {
			return nil, err
		}
	}

	if x.permit.Callee != nil {
		out = addressTo(out, x.permit)
	}
	return out, nil
}

// closeIfUnread keeps the rest of a body from being taken for the next request.
func (x *exchange) closeIfUnread() {
	if x.r.ProtoMajor == 1 && !x.in.Body.Done() {
		x.w.Header().Set("Connection", "close")
	}
}

// maxCheckedReply is the size limit of a reply that a checker must read.
const maxCheckedReply = 4 << 20

// vettedBody returns the reply's body, decoded if the scrubber or a checker must read it.
// If the reply has checkers, vettedBody returns only once they have read all of the body.
func (x *exchange) vettedBody(reply *http.Response, scrubber *vault.Scrubber) (io.Reader, error) {
	checked := x.permit.ChecksReply()
	// A cloud gives an object back as it was stored, with a checksum of those very bytes.
	// Only a cloud's errors quote a request.
	stored := x.permit.Tool.Credential.Cloud() && reply.StatusCode/100 == 2
	if (scrubber == nil || stored) && !checked {
		return reply.Body, nil
	}
	body, err := readable(x.permit.Tool, reply)
	if err != nil || !checked {
		return body, err
	}

	whole, err := io.ReadAll(io.LimitReader(body, maxCheckedReply+1))
	if err != nil {
		return nil, err
	}
	if len(whole) > maxCheckedReply {
		return nil, problem.New(problem.TooLarge,
			"a checker must read the reply, which is over %d MiB", maxCheckedReply>>20).
			Try("ask for less; the tool has acted on the request")
	}
	scrubber.Mask(whole)
	content := api.Content{Type: reply.Header.Get("Content-Type"), Body: whole}
	return bytes.NewReader(whole), x.permit.CheckReply(content)
}

// relay passes the tool's reply to the agent, without the secrets that the scrubber knows.
func (x *exchange) relay(reply *http.Response, scrubber *vault.Scrubber) error {
	body, err := x.vettedBody(reply, scrubber)
	if err != nil {
		return err
	}

	framed := scrubber != nil && isGRPC(reply.Header)
	header := x.w.Header()
	header["Content-Type"] = nil // or net/http would guess one
	x.copyReplyHeader(header, reply.Header, "", scrubber)
	if framed {
		delete(header, "Content-Length") // a message may be decompressed
	}
	x.closeIfUnread()
	x.replying = true
	x.w.WriteHeader(reply.StatusCode)

	// A write to an agent that has stopped reading would never end.
	defer x.onCut(func() {
		// The deadline also resets an HTTP/2 stream.
		_ = http.NewResponseController(x.w).SetWriteDeadline(time.Unix(1, 0))
		if x.r.ProtoMajor == 1 && x.onlyListening.Load() {
			x.conn.Close()
		}
	})()
	if reply.ContentLength < 0 {
		if err := x.flush(); err != nil {
			return err
		}
		x.onlyListening.Store(x.in.Body.Done())
	}

	buf, _ := x.gateway.buffers.Get().(*copyBuffer)
	defer x.gateway.buffers.Put(buf)
	x.sum = sha256.New()
	if framed {
		err = copyGRPC(x, x.flush, body, reply.Header.Get("Grpc-Encoding"), scrubber, buf[:])
	} else {
		err = x.copyBody(scrubber.Stream(x), body, buf[:])
	}
	if err != nil {
		return err
	}

	x.copyReplyHeader(header, reply.Trailer, http.TrailerPrefix, scrubber)
	x.noteWholeReply()
	return nil
}

// noteWholeReply puts in the outcome the hash of the body that the agent got, if the reply had a body.
func (x *exchange) noteWholeReply() {
	if x.outcome.Received > 0 {
		x.outcome.Reply = hex.EncodeToString(x.sum.Sum(nil))
	}
}

func (x *exchange) copyBody(scrubbed *vault.Stream, body io.Reader, buf []byte) error {
	for {
		n, err := body.Read(buf)
		if _, err := scrubbed.Write(buf[:n]); err != nil {
			return err
		}
		if err == io.EOF {
			return scrubbed.End()
		}
		if err == nil {
			err = x.flush() // more may be long in coming, and the agent must not wait for it
		}
		if err != nil {
			return err
		}
	}
}

func (x *exchange) flush() error {
	if http.NewResponseController(x.w).Flush() != nil {
		return errAgentGone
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
	x.outcome.Received += int64(n)
	if err != nil {
		return n, errAgentGone
	}
	return n, nil
}

// onCut calls unblock if the request is cut. The caller must call stop before the handler returns.
func (x *exchange) onCut(unblock func()) (stop func()) {
	done := make(chan struct{})
	cancel := context.AfterFunc(x.permit.Context(), func() {
		defer close(done)
		unblock()
	})
	return func() {
		if !cancel() {
			<-done
		}
	}
}

// readable returns the reply's body in a form that can be read, and corrects
// the reply to match.
func readable(tool *policy.Tool, reply *http.Response) (io.Reader, error) {
	encoding := strings.ToLower(strings.Join(reply.Header["Content-Encoding"], ","))
	if encoding == "" || encoding == "identity" {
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
	return nil, problem.New(problem.UpstreamFailed,
		"the tool %s replied in an encoding that was not asked for and cannot be read", tool.Name).
		Try("have the tool honour Accept-Encoding")
}
