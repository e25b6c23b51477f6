package gateway

import (
	"context"
	"net/http"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/protocol"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/internal/wire/mcp"
)

// This file decides what an agent sees of an MCP tool's messages. It goes by their shape
// and not by what was asked, because a response can come on any stream of a session.

// vet returns a message as the agent is to get it, or nil.
func (t *talk) vet(m *mcp.Message, status int) (*mcp.Message, error) {
	switch {
	case m.IsRequest():
		return t.vetRequest(m), nil
	case m.Method == "notifications/tools/list_changed":
		t.doubtDefinitions()
	case m.Method == "notifications/resources/updated" && !t.coversURI(m.Params.String("uri")):
		return nil, nil
	case m.Method != "":
	case m.Answers(t.sent) || status >= http.StatusMultipleChoices && t.asked.IsRequest():
		m.ID = t.asked.ID
		return m, t.vetResponse(m)
	case m.HasOwnID():
		return nil, nil
	default:
		if err := t.vetResponse(m); err != nil {
			return mcp.Refusal(&mcp.Message{ID: m.ID, Method: "unknown"}, problem.From(err)), nil
		}
	}
	return m, nil
}

// vetRequest passes on what the tool asks of the agent, or else answers in its place.
func (t *talk) vetRequest(m *mcp.Message) *mcp.Message {
	if m.Method == "ping" {
		return m
	}
	err := t.decideAsk(m.Method)
	// Nothing says which call it comes of, so it must pass the checkers of each that is open.
	for _, permit := range t.checkedCalls() {
		if err == nil {
			err = permit.CheckReply(api.Content{Type: mcp.JSON, Body: mcp.Encode(m.Params)})
		}
	}
	if err == nil {
		return m
	}
	header := t.header(t.permit.Tool)
	keepOnlySession(header)
	if reply, err := t.send(t.permit, http.MethodPost, header, mcp.Refusal(m, problem.From(err))); err == nil {
		reply.Body.Close()
	}
	return nil
}

func (t *talk) decideAsk(method string) error {
	kind, _, _ := strings.Cut(method, "/")
	permit, denial := t.session.Decide(context.WithoutCancel(t.r.Context()), protocol.Errand{
		Tool: t.tool.Name, Action: text.Clip(method, 64), Note: "the tool asks it of the agent",
		Refuse: func(tool *policy.Tool) *problem.Problem {
			if known := []string{"sampling/createMessage", "elicitation/create", "roots/list"}; slices.Contains(tool.Forbid, kind) || !strings.HasPrefix(method, "tasks/") && !slices.Contains(known, method) {
				return problem.New(problem.Constraint, "%s may not ask the agent for %s", tool.Name, text.Clip(method, 64)).By("forbid").Try("do without it")
			}
			return nil
		}}, nil)
	if denial != nil {
		return denial
	}
	permit.Release()
	return nil
}

func (t *talk) checkReply(part mcp.Object) error {
	if !t.permit.ChecksReply() {
		return nil
	}
	return t.permit.CheckReply(api.Content{Type: mcp.JSON, Body: mcp.Encode(part)})
}

// urlElicitation is the error by which a server sends the person to a page.
const urlElicitation = "-32042"

func (t *talk) vetResponse(m *mcp.Message) error {
	if m.Error != nil {
		if mcp.Key(m.Error["code"]) == urlElicitation {
			if err := t.decideAsk("elicitation/create"); err != nil {
				return err
			}
		}
		return t.checkReply(m.Error)
	}
	asks := mcp.AsObject(m.Result["inputRequests"])
	if len(asks) > 64 || m.Result.Misspells("inputRequests", "task", "taskId", "tools", "prompts", "resources", "resourceTemplates", "tasks") {
		return mcp.ErrUnreadable
	}
	for _, ask := range asks {
		if mcp.AsObject(ask).Misspells("method") {
			return mcp.ErrUnreadable
		}
		if err := t.decideAsk(mcp.AsObject(ask).String("method")); err != nil {
			return err
		}
	}
	if task := m.Result.String("taskId") + mcp.AsObject(m.Result["task"]).String("taskId"); task != "" && m.Answers(t.asked) {
		if t.permit.ChecksReply() {
			return problem.New(problem.Constraint, "the tool would answer later, as a task, and its reply must be checked").Try("call it without asking for a task")
		}
		t.addTask(task)
	}
	if err := t.filterLists(m.Result); err != nil {
		return err
	}
	return t.checkReply(m.Result)
}

func (t *talk) coversURI(uri string) bool {
	resource, refusal := protocol.ReadURI(t.tool, uri)
	return refusal == nil && t.session.Covers(t.tool.Name, mcp.ReadResource, resource)
}

// filterLists leaves in a result's lists only what the run could use.
func (t *talk) filterLists(result mcp.Object) error {
	for list, shows := range map[string]func(mcp.Object) bool{
		"tools": func(item mcp.Object) bool {
			d, tool := mcp.NewDefinition(item), t.session.Policy().Tools.Named(t.tool.Name)
			t.noteDefinition(d)
			if !mcp.IsToolName(d.Name) || tool == nil || tool.Hides(d) {
				return false
			}
			covered := t.session.Covers(tool.Name, d.Name, "")
			if !covered && len(t.session.Policy().Matrix.ClassesOf(tool.Name, d.Name)) > 0 {
				t.session.Note(api.Note{Kind: api.Hidden, Tool: tool.Name, Name: d.Name})
			}
			return covered
		},
		"prompts":           func(item mcp.Object) bool { return t.session.Covers(t.tool.Name, mcp.GetPrompt, item.String("name")) },
		"resources":         func(item mcp.Object) bool { return t.coversURI(item.String("uri")) },
		"resourceTemplates": func(item mcp.Object) bool { return t.coversURI(item.String("uriTemplate")) },
		"tasks":             func(item mcp.Object) bool { return t.hasTask(item.String("taskId")) },
	} {
		if result[list].Kind() != '[' {
			continue
		}
		items, ok := result.Items(list)
		if !ok {
			return mcp.ErrUnreadable
		}
		result[list] = mcp.Encode(slices.DeleteFunc(items, func(item mcp.Object) bool {
			return item.Misspells("name", "uri", "uriTemplate", "taskId") || !shows(item)
		}))
		if result["cacheScope"] != nil || t.asked.IsStateless() {
			result["cacheScope"] = mcp.Encode("private")
		}
	}
	return nil
}
