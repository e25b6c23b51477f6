package gateway

import (
	"context"
	"errors"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/behalf-iam/behalf/internal/authority"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/protocol"
	"github.com/behalf-iam/behalf/internal/wire/mcp"
)

const (
	// definitionLife is how long a definition that is not pinned is believed.
	definitionLife = time.Minute
	listTimeout    = 2 * time.Minute // a local tool may have to be downloaded first
	maxPages       = 64
	maxDefined     = 8 << 20 // bytes of definitions
	maxTasks       = 1024
)

// A conversation is what the gateway remembers of one run's channel and one MCP tool.
type conversation struct {
	session *authority.Session

	mu          sync.Mutex
	definitions map[string]*mcp.Definition
	defined     int       // the size of the definitions, in bytes
	listed      time.Time // when the oldest of the definitions was listed
	tasks       []string  // the IDs of the tasks that the run's calls started
	open        map[*mcpExchange]*openCall

	starting sync.Mutex // guards process
	process  *process   // nil unless the tool is local, and has been started
}

func (g *Gateway) conversation(session *authority.Session, tool string) *conversation {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.conversations[session] == nil {
		g.conversations[session] = map[string]*conversation{}
		context.AfterFunc(session.Context(), func() {
			g.mu.Lock()
			defer g.mu.Unlock()
			delete(g.conversations, session)
		})
	}
	if g.conversations[session][tool] == nil {
		g.conversations[session][tool] = &conversation{
			session:     session,
			definitions: map[string]*mcp.Definition{},
			open:        map[*mcpExchange]*openCall{},
		}
	}
	return g.conversations[session][tool]
}

// Definitions returns all the definitions that a tool has listed to a run, whether or not the run was shown them.
func (g *Gateway) Definitions(run, tool string) (definitions []mcp.Object) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for session, byTool := range g.conversations {
		if c := byTool[tool]; c != nil && session.Run() == run {
			c.mu.Lock()
			for _, name := range slices.Sorted(maps.Keys(c.definitions)) {
				definitions = append(definitions, c.definitions[name].Pinned)
			}
			c.mu.Unlock()
		}
	}
	return definitions
}

func (c *conversation) noteDefinition(d *mcp.Definition) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if old := c.definitions[d.Name]; old != nil && old.Hash == d.Hash {
		return
	}
	size := len(mcp.Encode(d.Pinned))
	c.defined += size
	if c.defined > maxDefined || len(c.definitions) == 0 {
		clear(c.definitions)
		c.defined = size
		c.listed = time.Now()
	}
	c.definitions[d.Name] = d
}

// doubtDefinitions has the next call list the definitions afresh. They are kept until then, since a
// listing may be half done.
func (c *conversation) doubtDefinitions() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.listed = time.Time{}
}

func (c *conversation) forgetDefinitions() {
	c.mu.Lock()
	defer c.mu.Unlock()
	clear(c.definitions)
}

// definition returns the definition of one of the server's tools, or nil if that tool is not listed. An agent
// need not have asked for the list, so the gateway may ask. For a server with pins, it asks at each call.
func (x *mcpExchange) definition(name string) (*mcp.Definition, *problem.Problem) {
	x.conversation.mu.Lock()
	d := x.conversation.definitions[name]
	fresh := time.Since(x.conversation.listed) < definitionLife
	x.conversation.mu.Unlock()
	if d != nil && fresh && x.tool.Pins == nil {
		return d, nil
	}

	ctx, cancel := context.WithTimeout(x.http.r.Context(), listTimeout)
	defer cancel()
	listing := protocol.InternalRequest{
		Tool:   x.tool.Name,
		Action: mcp.ListTools,
		Note:   "by the gateway, to check a call",
	}
	permit, denial := x.conversation.session.Decide(ctx, listing, nil)
	if denial != nil {
		return nil, denial
	}
	defer permit.Release()

	if !fresh {
		x.conversation.forgetDefinitions()
	}
	d, err := x.list(permit, name)
	if err != nil {
		return nil, listingProblem(x.tool.Name, err)
	}
	return d, nil
}

// listingProblem tells the agent that its call was not sent, because listing the tools failed with err.
func listingProblem(tool string, err error) *problem.Problem {
	var detail, hint string
	switch why, worded := errors.AsType[*problem.Problem](err); {
	case !worded:
		detail, hint = describeFailure(tool, err)
	case why.Code == problem.NotFound:
		return why
	default:
		detail, hint = why.Detail, why.Hint
	}
	return problem.New(problem.Unavailable,
		"the call was not sent, because the list of tools could not be had: %s", detail).
		Try("%s", hint)
}

// keepOnlySession drops the headers that describe the agent's message.
func keepOnlySession(h http.Header) {
	maps.DeleteFunc(h, func(name string, _ []string) bool {
		describesMessage := strings.HasPrefix(name, "Mcp-") && name != mcp.SessionHeader && name != mcp.VersionHeader
		return name == "Last-Event-Id" || describesMessage
	})
	h.Set("Accept", mcp.JSON+", "+mcp.Events)
}

// list notes every definition that the server lists, and returns the definition with the given name, or nil.
func (x *mcpExchange) list(permit *authority.Permit, name string) (found *mcp.Definition, err error) {
	params := mcp.Object{}
	if x.asked.IsStateless() {
		meta := x.asked.Meta()
		maps.DeleteFunc(meta, func(key string, _ mcp.Value) bool { return !strings.HasPrefix(key, mcp.MetaPrefix) })
		params["_meta"] = mcp.Encode(meta)
	}

	for range maxPages {
		result, err := x.page(permit, mcp.NewRequest(mcp.ListTools, params))
		if err != nil {
			return nil, err
		}
		items, _ := result.Items("tools") // or else the page lists no tool
		for _, item := range items {
			d := mcp.NewDefinition(item)
			x.conversation.noteDefinition(d)
			if d.Name != name {
				continue
			}
			// Of two tools with one name, nobody knows which the server would run.
			if found != nil && found.Hash != d.Hash {
				return nil, mcp.ErrUnreadable
			}
			found = d
		}
		params["cursor"] = result["nextCursor"]
		if result.String("nextCursor") == "" {
			break
		}
	}
	return found, nil
}

var errAnswered = errors.New("the answer has come")

// page asks the server for one page of its list of tools.
func (x *mcpExchange) page(permit *authority.Permit, request *mcp.Message) (result mcp.Object, err error) {
	header := x.header(permit.Tool)
	keepOnlySession(header)
	mcp.Describe(header, request)
	reply, err := x.send(permit, http.MethodPost, header, request)
	if err != nil {
		return nil, err
	}
	defer reply.Body.Close()
	if reply.StatusCode == http.StatusNotFound && x.toolSession != "" {
		return nil, sessionEnded()
	}

	err = reply.each(func(e mcp.Event) error {
		if e.Message == nil || !e.Message.Answers(request) {
			return nil
		}
		result = e.Message.Result
		return errAnswered
	})
	switch {
	case result != nil:
		return result, nil
	case err == nil || errors.Is(err, errAnswered) || reply.StatusCode != http.StatusOK:
		return nil, problem.New(problem.UpstreamFailed,
			"the tool answered tools/list with status %d and no list", reply.StatusCode).
			Try("check its credential, and start a new session if it has been restarted")
	}
	return nil, err
}

// checkTask keeps a run to the tasks that its own calls started.
func (x *mcpExchange) checkTask() *problem.Problem {
	m := x.asked
	namesTask := m != nil && strings.HasPrefix(m.Method, "tasks/") && m.Method != "tasks/list"
	if namesTask && !x.conversation.hasTask(m.Name()) {
		return problem.New(problem.OutOfScope, "no call on this run's channel started that task").
			Try("make the call again")
	}
	return nil
}

func (c *conversation) hasTask(id string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Contains(c.tasks, id)
}

func (c *conversation) addTask(id string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(id) <= 1024 && !slices.Contains(c.tasks, id) {
		c.tasks = append(c.tasks[max(len(c.tasks)-maxTasks+1, 0):], id)
	}
}

// An openCall is a request that the agent still waits on.
type openCall struct {
	key    string // its session and ID
	cancel context.CancelFunc
	// These are nil until the call is allowed.
	permit *authority.Permit
	sent   *mcp.Message
}

// track makes the call known to the conversation's other exchanges until done is called.
// It returns the context for the call's decision.
func (x *mcpExchange) track() (_ context.Context, done func()) {
	ctx, cancel := context.WithCancel(x.http.r.Context())
	x.conversation.mu.Lock()
	defer x.conversation.mu.Unlock()
	if x.asked.IsRequest() {
		x.conversation.open[x] = &openCall{key: x.toolSession + " " + x.asked.Key(), cancel: cancel}
	}
	return ctx, func() {
		cancel()
		x.conversation.mu.Lock()
		defer x.conversation.mu.Unlock()
		delete(x.conversation.open, x)
	}
}

// noteSent takes in a message that is about to be sent. A notice of cancellation ends a call
// that is still held. If the call has been sent, the notice must name it by the ID that the tool knows.
func (x *mcpExchange) noteSent() {
	x.conversation.mu.Lock()
	defer x.conversation.mu.Unlock()
	if own := x.conversation.open[x]; own != nil {
		own.permit = x.http.permit
		own.sent = x.sent
	}
	if x.asked == nil || x.asked.Method != mcp.Cancelled {
		return
	}

	for _, call := range x.conversation.open {
		switch {
		case call.key != x.toolSession+" "+mcp.Key(x.asked.Params["requestId"]):
		case call.sent == nil:
			call.cancel()
		default:
			x.sent = &mcp.Message{JSONRPC: "2.0", Method: mcp.Cancelled, Params: maps.Clone(x.asked.Params)}
			x.sent.Params["requestId"] = call.sent.ID
		}
	}
}

// checkedCalls returns a permit for each action that has an open call whose reply is checked.
func (c *conversation) checkedCalls() []*authority.Permit {
	c.mu.Lock()
	defer c.mu.Unlock()
	permits := map[string]*authority.Permit{}
	for _, call := range c.open {
		if call.permit != nil && call.permit.ChecksReply() {
			permits[call.sent.Method+" "+call.sent.Name()] = call.permit
		}
	}
	return slices.Collect(maps.Values(permits))
}
