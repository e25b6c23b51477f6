package gateway

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/authority"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/vault"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/mcp"
)

// A talk is an exchange with an MCP tool. Each message of the reply is read, and written anew.
type talk struct {
	*exchange
	*conversation
	tool *policy.Tool // as the policy had it when the request came

	// asked is the agent's message, or nil; sent is that as the tool gets it.
	asked, sent *mcp.Message
	toolSession string // as the tool knows it

	judgedBy *mcp.Definition

	wasHeld, streaming, answered bool
	stopProgress                 func()
}

// prepare gives the decision what it cannot know by itself.
func (t *talk) prepare() {
	t.asked = t.in.Message()
	objection := cmp.Or(t.openSession(), t.checkTask())
	if objection == nil && t.tool.NeedsDefinitions() {
		req := t.in.Read(t.session.Policy().Policy)
		if req.Refusal == nil && t.asked != nil && t.asked.Method == mcp.CallTool && t.session.Covers(t.tool.Name, req.Action, "") {
			t.judgedBy, objection = t.definition(req.Action)
		}
	}
	t.in.Define(t.judgedBy, objection)
}

// A tool sees one credential for all runs, so its sessions are tied to a run here. The tie
// is a tag and not a table, so that a session outlasts a restart of the server.
func (t *talk) tagged(session string) string {
	return session + "." + t.gateway.vault.Tag("mcp session", t.session.Run(), t.tool.Name, session)
}

func sessionEnded() *problem.Problem {
	return problem.New(problem.NotFound, "the MCP session has ended, or is another run's").Try("start a new one")
}

func (t *talk) openSession() *problem.Problem {
	shown := t.r.Header.Get(mcp.SessionHeader)
	if shown == "" || t.asked.IsStateless() {
		return nil
	}
	if t.toolSession = shown[:max(strings.LastIndexByte(shown, '.'), 0)]; !vault.Equal(shown, t.tagged(t.toolSession)) {
		return sessionEnded()
	}
	return nil
}

// header returns the agent's, as the tool is to get it.
func (t *talk) header(tool *policy.Tool) http.Header {
	h := requestHeader(tool, t.r.Header)
	for name := range h {
		if plain := hyphenate(name); strings.HasPrefix(plain, "Content-") || strings.HasPrefix(plain, "Mcp-") && plain != name && !strings.HasPrefix(name, mcp.ParamPrefix) {
			delete(h, name)
		}
	}
	h.Del("Range")
	h.Set("Accept-Encoding", "gzip")
	if h.Del(mcp.SessionHeader); t.toolSession != "" {
		h.Set(mcp.SessionHeader, t.toolSession)
	}
	return h
}

// A toolReply has a body that is not compressed.
type toolReply struct {
	*http.Response
	body     io.Reader
	scrubber *vault.Scrubber
}

// send makes one request of the tool. Nothing is ever sent twice.
func (t *talk) send(permit *authority.Permit, method string, header http.Header, m *mcp.Message) (*toolReply, error) {
	u, err := t.gateway.upstream(permit)
	if err != nil {
		return nil, err
	}
	credential, err := u.source.credential(permit)
	if err != nil {
		return nil, err
	}
	out := (&http.Request{Method: method, URL: permit.Tool.Endpoint(t.in.Host(), t.in.Path()), Header: header}).WithContext(permit.Context())
	if out.URL == nil {
		return nil, policyMoved()
	}
	if m != nil {
		body := m.Bytes()
		out.Body, out.ContentLength = io.NopCloser(bytes.NewReader(body)), int64(len(body))
		header.Set("Content-Type", mcp.JSON)
	}
	credential.addTo(out)
	var transport http.RoundTripper = u.transport
	if permit.Tool.Command != nil {
		if transport, err = t.gateway.process(t.conversation, permit); err != nil {
			return nil, err
		}
	}
	reply, err := transport.RoundTrip(out)
	if err != nil {
		return nil, err
	}
	if reply.StatusCode == http.StatusUnauthorized {
		credential.rejected()
	}
	body, err := readable(permit.Tool, reply)
	if err != nil || reply.StatusCode < http.StatusOK {
		return nil, errors.Join(err, reply.Body.Close(), mcp.ErrUnreadable)
	}
	return &toolReply{reply, body, credential.scrubber}, nil
}

// each calls yield for the reply's events, without their secrets.
func (r *toolReply) each(yield func(mcp.Event) error) error {
	return mcp.Read(mcp.MediaType(r.Header), r.body, func(e mcp.Event) (err error) {
		if e.ID, e.Retry = r.scrubber.String(e.ID), r.scrubber.String(e.Retry); e.Message == nil || r.scrubber == nil {
			return yield(e)
		}
		if b := e.Message.Bytes(); r.scrubber.Mask(b) {
			if e.Message, err = mcp.Parse(b); err != nil {
				return mcp.ErrUnreadable
			}
		}
		return yield(e)
	})
}

func (r *toolReply) failure(tool string) *problem.Problem {
	p := problem.New(problem.UpstreamFailed, "the tool %s answered with status %d, and no MCP message", tool, r.StatusCode).
		Try("check its credential, and that its upstream and path are its endpoint for Streamable HTTP")
	p.Status = max(r.StatusCode, http.StatusMultipleChoices)
	return p
}

func (t *talk) forward() error {
	t.sent, t.sum = t.asked, sha256.New()
	// A server may send a response on another of a session's streams. Under an ID that the
	// agent cannot use, one that must be checked is known there, and dropped.
	if t.permit.ChecksReply() {
		t.sent = mcp.NewRequest(t.asked.Method, t.asked.Params)
	}
	t.noteSent()
	if t.wasHeld && t.judgedBy != nil {
		if now, why := t.definition(t.judgedBy.Name); why != nil {
			return why
		} else if now == nil || now.Hash != t.judgedBy.Hash {
			return problem.New(problem.Constraint, "the call was not sent, because the tool's definition changed while it was held").Try("list the tools again")
		}
	}
	reply, err := t.send(t.permit, t.r.Method, t.header(t.permit.Tool), t.sent)
	if err != nil {
		return err
	}
	defer reply.Body.Close()
	// That leaves time to say why, and ends a write to an agent that has stopped reading.
	defer t.onCut(func() { _ = http.NewResponseController(t.w).SetWriteDeadline(time.Now().Add(time.Second / 2)) })()
	t.outcome.Status = reply.StatusCode
	isStream, succeeded := mcp.MediaType(reply.Header) == mcp.Events, reply.StatusCode < http.StatusMultipleChoices
	if !t.streaming {
		t.copyHeader(reply)
		if isStream && succeeded {
			t.startStream()
		}
	}
	err = reply.each(func(e mcp.Event) error { return t.relayEvent(e, reply.StatusCode) })
	switch {
	case !succeeded && !t.replying && !t.answered && (err == nil || errors.Is(err, mcp.ErrUnreadable)):
		return reply.failure(t.tool.Name)
	case err != nil && t.asked != nil && !t.asked.IsRequest() && errors.Is(err, mcp.ErrUnreadable): // such as the word Accepted
	case err != nil:
		return err
	case t.asked.IsRequest() && !t.answered && (!isStream || t.sent != t.asked): // otherwise the agent may resume the stream
		return mcp.ErrUnreadable
	}
	if !t.replying && !t.streaming {
		t.w.Header().Del("Content-Type")
		t.w.WriteHeader(reply.StatusCode)
	}
	t.noteWholeReply()
	return nil
}

func (t *talk) copyHeader(reply *toolReply) {
	h := t.w.Header()
	t.copyReplyHeader(h, reply.Header, "", reply.scrubber)
	if h.Del("Content-Length"); h.Get(mcp.SessionHeader) != "" {
		t.toolSession = h.Get(mcp.SessionHeader)
		h.Set(mcp.SessionHeader, t.tagged(t.toolSession))
	}
}

func (t *talk) startStream() {
	h := t.w.Header()
	h.Set("Content-Type", mcp.Events)
	h.Set("Cache-Control", "no-cache")
	h.Set("X-Accel-Buffering", "no")
	t.w.WriteHeader(http.StatusOK)
	t.streaming, _ = true, t.flush() // the next write fails too
}

func (t *talk) relayEvent(e mcp.Event, status int) (err error) {
	if t.sent != t.asked {
		e.ID = "" // it cannot be resumed
	}
	if e.Message != nil {
		if e.Message, err = t.vet(e.Message, status); err != nil {
			return err
		}
	}
	switch {
	case t.streaming:
		if _, err = t.Write(e.Bytes()); err == nil {
			err = t.flush()
		}
	case e.Message != nil && e.Message.Method == "" && !t.replying:
		t.replying = true
		t.w.Header().Set("Content-Type", mcp.JSON)
		t.w.WriteHeader(status)
		_, err = t.Write(e.Message.Bytes())
	default:
		return nil
	}
	t.answered = t.answered || err == nil && e.Message != nil && e.Message.Method == ""
	return err
}

// refuse tells the agent of a denial or a failure, as MCP has it.
func (t *talk) refuse(why *problem.Problem) {
	answer, status := mcp.Refusal(t.asked, why), why.Status
	switch {
	case t.answered:
		return
	case t.streaming:
		if t.asked.IsRequest() {
			_, _ = t.w.Write(mcp.Event{Message: answer}.Bytes()) // the agent may be gone
		}
		return
	case t.r.Method != http.MethodPost, status == http.StatusNotFound:
		t.w.Header().Del(mcp.SessionHeader)
		why.Write(t.w) // a client that finds a message here does not start a new session
		return
	case why.Rule == mcp.RuleMethod && t.asked.IsStateless():
		status = http.StatusNotFound
	case !t.asked.IsRequest(), why.Rule == mcp.RuleInvalid, why.Rule == mcp.RuleMismatch, why.Code == problem.Forbidden:
	case why.Code != problem.UpstreamFailed || status >= http.StatusInternalServerError:
		status = http.StatusOK // with any other, clients drop the words
	}
	why.SetRetryAfter(t.w.Header())
	t.w.Header().Set("Content-Type", mcp.JSON)
	t.w.WriteHeader(status)
	_, _ = t.w.Write(answer.Bytes()) //nolint:gosec // it is JSON, and says so
}

// progressEvery is well within the minute after which clients give up on silence.
const progressEvery = 5 * time.Second

// held keeps a call alive while it waits for approval, until stopProgress is called.
func (t *talk) held(approval string) {
	if t.wasHeld = true; !strings.Contains(t.r.Header.Get("Accept"), mcp.Events) {
		return
	}
	t.startStream()
	stop, stopped := make(chan struct{}), make(chan struct{})
	t.stopProgress = func() {
		close(stop)
		<-stopped
	}
	go func() {
		defer close(stopped)
		for n := 1; ; n++ {
			var e mcp.Event
			if token := t.asked.Meta()["progressToken"]; token != nil {
				// Progress must rise, and leave room for the tool's own.
				e.Message = &mcp.Message{JSONRPC: "2.0", Method: mcp.Progress, Params: mcp.Object{"progressToken": token, "progress": mcp.Encode(float64(n) / 1e6),
					"message": mcp.Encode(fmt.Sprintf("waiting for a person: behalf approve %s", approval))}}
			}
			if _, err := t.w.Write(e.Bytes()); err != nil || t.flush() != nil {
				return
			}
			select {
			case <-stop:
				return
			case <-time.After(progressEvery):
			}
		}
	}()
}
