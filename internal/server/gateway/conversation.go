package gateway

import (
	"cmp"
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
	defined     int // their size
	listed      time.Time
	tasks       []string
	open        map[*talk]*openCall

	starting sync.Mutex
	process  *process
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
		g.conversations[session][tool] = &conversation{session: session, definitions: map[string]*mcp.Definition{}, open: map[*talk]*openCall{}}
	}
	return g.conversations[session][tool]
}

// Definitions returns all that a tool has listed to a run, whether or not the run was shown them.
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
	if c.defined += size; c.defined > maxDefined || len(c.definitions) == 0 {
		clear(c.definitions)
		c.defined, c.listed = size, time.Now()
	}
	c.definitions[d.Name] = d
}

// doubtDefinitions has the next call list them afresh. It keeps them, since a listing may be half done.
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

// definition returns that of a tool, or nil if it is not listed. An agent need not have
// asked for the list, so the gateway may; for a tool with pins it does so at each call.
func (t *talk) definition(name string) (*mcp.Definition, *problem.Problem) {
	t.mu.Lock()
	d, fresh := t.definitions[name], time.Since(t.listed) < definitionLife
	t.mu.Unlock()
	if d != nil && fresh && t.tool.Pins == nil {
		return d, nil
	}
	ctx, cancel := context.WithTimeout(t.r.Context(), listTimeout)
	defer cancel()
	permit, denial := t.session.Decide(ctx, protocol.Errand{Tool: t.tool.Name, Action: mcp.ListTools, Note: "by the gateway, to check a call"}, nil)
	if denial != nil {
		return nil, denial
	}
	defer permit.Release()
	if !fresh {
		t.forgetDefinitions()
	}
	d, err := t.list(permit, name)
	if why, ok := errors.AsType[*problem.Problem](err); ok && why.Code == problem.NotFound {
		return nil, why
	} else if err != nil {
		why = cmp.Or(why, upstreamProblem(t.tool.Name, err))
		return nil, problem.New(problem.Unavailable, "the call was not sent, because the list of tools could not be had: %s", strings.TrimPrefix(why.Detail, "the request was allowed, but ")).
			Try("%s", strings.TrimSuffix(why.Hint, "; the tool may have acted on the request"))
	}
	return d, nil
}

// keepOnlySession drops the headers that describe the agent's message.
func keepOnlySession(h http.Header) {
	maps.DeleteFunc(h, func(name string, _ []string) bool {
		return name == "Last-Event-Id" || strings.HasPrefix(name, "Mcp-") && name != mcp.SessionHeader && name != mcp.VersionHeader
	})
	h.Set("Accept", mcp.JSON+", "+mcp.Events)
}

func (t *talk) list(permit *authority.Permit, name string) (found *mcp.Definition, err error) {
	params := mcp.Object{}
	if t.asked.IsStateless() {
		meta := t.asked.Meta()
		maps.DeleteFunc(meta, func(key string, _ mcp.Value) bool { return !strings.HasPrefix(key, mcp.MetaPrefix) })
		params["_meta"] = mcp.Encode(meta)
	}
	for range maxPages {
		result, err := t.page(permit, mcp.NewRequest(mcp.ListTools, params))
		if err != nil {
			return nil, err
		}
		items, _ := result.Items("tools") // or else it lists none
		for _, item := range items {
			d := mcp.NewDefinition(item)
			// Of two with one name, nobody knows which the server would run.
			if t.noteDefinition(d); d.Name == name && found != nil && found.Hash != d.Hash {
				return nil, mcp.ErrUnreadable
			} else if d.Name == name {
				found = d
			}
		}
		if params["cursor"] = result["nextCursor"]; result.String("nextCursor") == "" {
			break
		}
	}
	return found, nil
}

var errAnswered = errors.New("the answer has come")

func (t *talk) page(permit *authority.Permit, request *mcp.Message) (result mcp.Object, err error) {
	header := t.header(permit.Tool)
	keepOnlySession(header)
	mcp.Describe(header, request)
	reply, err := t.send(permit, http.MethodPost, header, request)
	if err != nil {
		return nil, err
	}
	defer reply.Body.Close()
	if reply.StatusCode == http.StatusNotFound && t.toolSession != "" {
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
		return nil, problem.New(problem.UpstreamFailed, "the tool answered tools/list with status %d and no list", reply.StatusCode).
			Try("check its credential, and start a new session if it has been restarted")
	}
	return nil, err
}

// checkTask keeps a run to the tasks that its own calls started.
func (t *talk) checkTask() *problem.Problem {
	if m := t.asked; m != nil && strings.HasPrefix(m.Method, "tasks/") && m.Method != "tasks/list" && !t.hasTask(m.Name()) {
		return problem.New(problem.OutOfScope, "no call on this run's channel started that task").Try("make the call again")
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
	// These are nil until it is allowed.
	permit *authority.Permit
	sent   *mcp.Message
}

// track makes the talk known to others until done, and returns the context for its decision.
func (t *talk) track() (_ context.Context, done func()) {
	ctx, cancel := context.WithCancel(t.r.Context())
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.asked.IsRequest() {
		t.open[t] = &openCall{key: t.toolSession + " " + t.asked.Key(), cancel: cancel}
	}
	return ctx, func() {
		cancel()
		t.mu.Lock()
		defer t.mu.Unlock()
		delete(t.open, t)
	}
}

// noteSent takes in a message that is about to be sent. A notice of cancellation ends
// a call that is still held, and otherwise must name it as the tool knows it.
func (t *talk) noteSent() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if own := t.open[t]; own != nil {
		own.permit, own.sent = t.permit, t.sent
	}
	if t.asked == nil || t.asked.Method != mcp.Cancelled {
		return
	}
	for _, call := range t.open {
		switch {
		case call.key != t.toolSession+" "+mcp.Key(t.asked.Params["requestId"]):
		case call.sent == nil:
			call.cancel()
		default:
			t.sent = &mcp.Message{JSONRPC: "2.0", Method: mcp.Cancelled, Params: maps.Clone(t.asked.Params)}
			t.sent.Params["requestId"] = call.sent.ID
		}
	}
}

// checkedCalls returns the permit of one open call of each action whose reply is checked.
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
