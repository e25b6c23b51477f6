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

// An mcpExchange is an exchange with an MCP tool. Each message of the reply is read, and written anew.
type mcpExchange struct {
	// http lasts for this request alone.
	http *exchange
	// conversation lasts as long as the run's channel, and all of the run's requests to the tool share it.
	conversation *conversation
	// tool is the tool as the policy had it when the request came.
	tool *policy.Tool

	asked       *mcp.Message    // the agent's message, or nil
	sent        *mcp.Message    // the same message, as the tool gets it
	toolSession string          // the ID of the MCP session, as the tool knows it
	judgedBy    *mcp.Definition // the definition that the call was held to, or nil

	wasHeld      bool   // the call waited for approval
	streaming    bool   // the reply to the agent is an event stream, and has begun
	answered     bool   // the agent has been sent a response
	stopProgress func() // nil unless keepAlive is sending progress
}

// prepare gives the decision what the decision cannot know by itself: the definition of the tool
// that is called, and any objection of the gateway's own.
func (x *mcpExchange) prepare() {
	x.asked = x.http.in.Message()
	objection := cmp.Or(x.openSession(), x.checkTask())
	if objection == nil && x.tool.NeedsDefinitions() {
		req := x.http.in.Read(x.conversation.session.Policy().Policy)
		isCall := req.Refusal == nil && x.asked != nil && x.asked.Method == mcp.CallTool
		if isCall && x.conversation.session.Covers(x.tool.Name, req.Action, "") {
			x.judgedBy, objection = x.definition(req.Action)
		}
	}
	x.http.in.Define(x.judgedBy, objection)
}

// tagged returns the ID of an MCP session as the agent knows it.
//
// A tool sees one credential for all runs, so its sessions are tied to a run here. The tie
// is a tag and not a table, so that a session outlasts a restart of the server.
func (x *mcpExchange) tagged(session string) string {
	tag := x.http.gateway.vault.Tag("mcp session", x.conversation.session.Run(), x.tool.Name, session)
	return session + "." + tag
}

func sessionEnded() *problem.Problem {
	return problem.New(problem.NotFound, "the MCP session has ended, or is another run's").Try("start a new one")
}

// openSession checks the tag on the session's ID that the agent shows, and sets toolSession.
func (x *mcpExchange) openSession() *problem.Problem {
	shown := x.http.r.Header.Get(mcp.SessionHeader)
	if shown == "" || x.asked.IsStateless() {
		return nil
	}
	x.toolSession = shown[:max(strings.LastIndexByte(shown, '.'), 0)]
	if !vault.Equal(shown, x.tagged(x.toolSession)) {
		return sessionEnded()
	}
	return nil
}

// header returns the agent's header, as the tool is to get it.
func (x *mcpExchange) header(tool *policy.Tool) http.Header {
	h := requestHeader(tool, x.http.r.Header)
	for name := range h {
		plain := hyphenate(name)
		misspelt := strings.HasPrefix(plain, "Mcp-") && plain != name && !strings.HasPrefix(name, mcp.ParamPrefix)
		if strings.HasPrefix(plain, "Content-") || misspelt {
			delete(h, name)
		}
	}

	h.Del("Range")
	h.Set("Accept-Encoding", "gzip")
	h.Del(mcp.SessionHeader)
	if x.toolSession != "" {
		h.Set(mcp.SessionHeader, x.toolSession)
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
func (x *mcpExchange) send(
	permit *authority.Permit, method string, header http.Header, m *mcp.Message,
) (*toolReply, error) {
	u, err := x.http.gateway.upstream(permit)
	if err != nil {
		return nil, err
	}
	credential, err := u.source.credential(permit)
	if err != nil {
		return nil, err
	}

	endpoint := permit.Tool.Endpoint(x.http.in.Host(), x.http.in.Path())
	if endpoint == nil {
		return nil, policyMoved()
	}
	out := (&http.Request{Method: method, URL: endpoint, Header: header}).WithContext(permit.Context())
	if m != nil {
		body := m.Bytes()
		out.Body = io.NopCloser(bytes.NewReader(body))
		out.ContentLength = int64(len(body))
		header.Set("Content-Type", mcp.JSON)
	}
	credential.addTo(out)

	var transport http.RoundTripper = u.transport
	if permit.Tool.Command != nil {
		if transport, err = x.http.gateway.process(x.conversation, permit); err != nil {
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
		e.ID = r.scrubber.String(e.ID)
		e.Retry = r.scrubber.String(e.Retry)
		if e.Message == nil || r.scrubber == nil {
			return yield(e)
		}
		encoded := e.Message.Bytes()
		masked := r.scrubber.Mask(encoded)
		if masked {
			if e.Message, err = mcp.Parse(encoded); err != nil {
				return mcp.ErrUnreadable
			}
		}
		return yield(e)
	})
}

func (r *toolReply) failure(tool string) *problem.Problem {
	p := problem.New(problem.UpstreamFailed,
		"the tool %s answered with status %d, and no MCP message", tool, r.StatusCode).
		Try("check its credential, and that its upstream and path are its endpoint for Streamable HTTP")
	p.Status = max(r.StatusCode, http.StatusMultipleChoices)
	return p
}

// forward sends an allowed message to the tool, and relays the messages of the reply.
func (x *mcpExchange) forward() error {
	x.http.sum = sha256.New()
	x.sent = x.asked
	// A server may send a response on another of a session's streams. A call whose response must be checked
	// is sent under an ID that the agent cannot use, so that the response is known on such a stream, and dropped.
	if x.http.permit.ChecksReply() {
		x.sent = mcp.NewRequest(x.asked.Method, x.asked.Params)
	}
	x.noteSent()
	if why := x.recheckDefinition(); why != nil {
		return why
	}

	reply, err := x.send(x.http.permit, x.http.r.Method, x.header(x.http.permit.Tool), x.sent)
	if err != nil {
		return err
	}
	defer reply.Body.Close()
	// The deadline leaves time to say why, and ends a write to an agent that has stopped reading.
	defer x.http.onCut(func() {
		_ = http.NewResponseController(x.http.w).SetWriteDeadline(time.Now().Add(time.Second / 2))
	})()

	x.http.outcome.Status = reply.StatusCode
	isStream := mcp.MediaType(reply.Header) == mcp.Events
	succeeded := reply.StatusCode < http.StatusMultipleChoices
	if !x.streaming {
		x.copyHeader(reply)
		if isStream && succeeded {
			x.startStream()
		}
	}

	err = reply.each(func(e mcp.Event) error { return x.relayEvent(e, reply.StatusCode) })
	switch {
	case !succeeded && !x.http.replying && !x.answered && (err == nil || errors.Is(err, mcp.ErrUnreadable)):
		return reply.failure(x.tool.Name)
	case err != nil && x.asked != nil && !x.asked.IsRequest() && errors.Is(err, mcp.ErrUnreadable):
	// The agent waits for no response, so a body such as the word Accepted does no harm.
	case err != nil:
		return err
	case x.asked.IsRequest() && !x.answered && (!isStream || x.sent != x.asked):
		// No response has come, and there is no stream that the agent could resume to get one.
		return mcp.ErrUnreadable
	}

	if !x.http.replying && !x.streaming {
		x.http.w.Header().Del("Content-Type")
		x.http.w.WriteHeader(reply.StatusCode)
	}
	x.http.noteWholeReply()
	return nil
}

// recheckDefinition refuses a call whose tool's definition has changed while the call waited for approval.
func (x *mcpExchange) recheckDefinition() *problem.Problem {
	if !x.wasHeld || x.judgedBy == nil {
		return nil
	}
	current, why := x.definition(x.judgedBy.Name)
	if why != nil {
		return why
	}
	if current == nil || current.Hash != x.judgedBy.Hash {
		return problem.New(problem.Constraint,
			"the call was not sent, because the tool's definition changed while it was held").
			Try("list the tools again")
	}
	return nil
}

func (x *mcpExchange) copyHeader(reply *toolReply) {
	h := x.http.w.Header()
	x.http.copyReplyHeader(h, reply.Header, "", reply.scrubber)
	h.Del("Content-Length")
	if h.Get(mcp.SessionHeader) != "" {
		x.toolSession = h.Get(mcp.SessionHeader)
		h.Set(mcp.SessionHeader, x.tagged(x.toolSession))
	}
}

func (x *mcpExchange) startStream() {
	h := x.http.w.Header()
	h.Set("Content-Type", mcp.Events)
	h.Set("Cache-Control", "no-cache")
	h.Set("X-Accel-Buffering", "no")
	x.http.w.WriteHeader(http.StatusOK)
	_ = x.http.flush() // if this fails, the next write fails too
	x.streaming = true
}

// relayEvent vets one event of the tool's reply, and passes on what the agent may see of it.
func (x *mcpExchange) relayEvent(e mcp.Event, status int) (err error) {
	if x.sent != x.asked {
		e.ID = "" // the stream cannot be resumed
	}
	if e.Message != nil {
		if e.Message, err = x.vet(e.Message, status); err != nil {
			return err
		}
	}

	isResponse := e.Message != nil && e.Message.Method == ""
	switch {
	case x.streaming:
		if _, err = x.http.Write(e.Bytes()); err == nil {
			err = x.http.flush()
		}
	case isResponse && !x.http.replying:
		x.http.replying = true
		x.http.w.Header().Set("Content-Type", mcp.JSON)
		x.http.w.WriteHeader(status)
		_, err = x.http.Write(e.Message.Bytes())
	default:
		return nil
	}
	if isResponse && err == nil {
		x.answered = true
	}
	return err
}

// refuse tells the agent of a denial or a failure, as MCP has it.
func (x *mcpExchange) refuse(why *problem.Problem) {
	answer := mcp.Refusal(x.asked, why)
	status := why.Status
	switch {
	case x.answered:
		return
	case x.streaming:
		if x.asked.IsRequest() {
			_, _ = x.http.w.Write(mcp.Event{Message: answer}.Bytes()) // the agent may be gone
		}
		return
	case x.http.r.Method != http.MethodPost, status == http.StatusNotFound:
		x.http.w.Header().Del(mcp.SessionHeader)
		why.Write(x.http.w) // a client that finds a message here does not start a new session
		return
	case why.Rule == mcp.RuleMethod && x.asked.IsStateless():
		status = http.StatusNotFound
	case !x.asked.IsRequest(), why.Rule == mcp.RuleInvalid, why.Rule == mcp.RuleMismatch, why.Code == problem.Forbidden:
		// The problem's own status stands.
	case why.Code != problem.UpstreamFailed || status >= http.StatusInternalServerError:
		status = http.StatusOK // with any other status, clients drop the words
	}

	why.SetRetryAfter(x.http.w.Header())
	x.http.w.Header().Set("Content-Type", mcp.JSON)
	x.http.w.WriteHeader(status)
	_, _ = x.http.w.Write(answer.Bytes()) //nolint:gosec // the answer is JSON, and its header says so
}

// progressEvery is well within the minute after which clients give up on silence.
const progressEvery = 5 * time.Second

// keepAlive sends progress while a call waits for approval, until stopProgress is called.
func (x *mcpExchange) keepAlive(approval string) {
	x.wasHeld = true
	if !strings.Contains(x.http.r.Header.Get("Accept"), mcp.Events) {
		return
	}

	x.startStream()
	stop, stopped := make(chan struct{}), make(chan struct{})
	x.stopProgress = func() {
		close(stop)
		<-stopped
	}
	go func() {
		defer close(stopped)
		for n := 1; ; n++ {
			e := x.progressEvent(n, approval)
			if _, err := x.http.w.Write(e.Bytes()); err != nil || x.http.flush() != nil {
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

// progressEvent returns the nth event of a wait for approval. The event is empty unless the agent asked for progress.
func (x *mcpExchange) progressEvent(n int, approval string) mcp.Event {
	token := x.asked.Meta()["progressToken"]
	if token == nil {
		return mcp.Event{}
	}
	return mcp.Event{Message: &mcp.Message{JSONRPC: "2.0", Method: mcp.Progress, Params: mcp.Object{
		"progressToken": token,
		// Progress must rise, and leave room for the tool's own progress.
		"progress": mcp.Encode(float64(n) / 1e6),
		"message":  mcp.Encode(fmt.Sprintf("waiting for a person: behalf approve %s", approval)),
	}}}
}
