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

// This file decides what an agent sees of an MCP tool's messages. It goes by each message's shape
// and not by what was asked, because a response can come on any stream of a session.

// vet returns a message as the agent is to get it, or nil if the agent is not to get it.
func (x *mcpExchange) vet(m *mcp.Message, status int) (*mcp.Message, error) {
	switch {
	case m.IsRequest():
		return x.vetRequest(m), nil
	case m.Method == "notifications/tools/list_changed":
		x.conversation.doubtDefinitions()
	case m.Method == "notifications/resources/updated" && !x.coversURI(m.Params.String("uri")):
		return nil, nil
	case m.Method != "":
		// Any other notification passes.
	case m.Answers(x.sent) || status >= http.StatusMultipleChoices && x.asked.IsRequest():
		m.ID = x.asked.ID
		return m, x.vetResponse(m)
	case m.HasOwnID():
		// The message answers a request that the gateway made, or renamed, on another stream.
		return nil, nil
	default:
		if err := x.vetResponse(m); err != nil {
			return mcp.Refusal(&mcp.Message{ID: m.ID, Method: "unknown"}, problem.From(err)), nil
		}
	}
	return m, nil
}

// vetRequest passes on what the tool asks of the agent, or else answers in the agent's place.
func (x *mcpExchange) vetRequest(m *mcp.Message) *mcp.Message {
	if m.Method == "ping" {
		return m
	}

	err := x.decideAsk(m.Method)
	// Nothing says which call the request comes of, so the request must pass the checkers of every open call.
	for _, permit := range x.conversation.checkedCalls() {
		if err == nil {
			err = permit.CheckReply(api.Content{Type: mcp.JSON, Body: mcp.Encode(m.Params)})
		}
	}
	if err == nil {
		return m
	}

	header := x.header(x.http.permit.Tool)
	keepOnlySession(header)
	refusal := mcp.Refusal(m, problem.From(err))
	if reply, err := x.send(x.http.permit, http.MethodPost, header, refusal); err == nil {
		reply.Body.Close()
	}
	return nil
}

// decideAsk has a request that the tool makes of the agent decided and recorded.
func (x *mcpExchange) decideAsk(method string) error {
	ask := protocol.InternalRequest{
		Tool:   x.tool.Name,
		Action: text.Clip(method, 64),
		Note:   "the tool asks it of the agent",
		Refuse: func(tool *policy.Tool) *problem.Problem { return checkAsk(tool, method) },
	}
	permit, denial := x.conversation.session.Decide(context.WithoutCancel(x.http.r.Context()), ask, nil)
	if denial != nil {
		return denial
	}
	permit.Release()
	return nil
}

// checkAsk refuses a method that is unknown, or that the policy forbids the tool to ask of the agent.
func checkAsk(tool *policy.Tool, method string) *problem.Problem {
	kind, _, _ := strings.Cut(method, "/")
	known := strings.HasPrefix(method, "tasks/") ||
		slices.Contains([]string{"sampling/createMessage", "elicitation/create", "roots/list"}, method)
	if slices.Contains(tool.Forbid, kind) || !known {
		return problem.New(problem.Constraint, "%s may not ask the agent for %s", tool.Name, text.Clip(method, 64)).
			By("forbid").Try("do without it")
	}
	return nil
}

func (x *mcpExchange) checkReply(part mcp.Object) error {
	if !x.http.permit.ChecksReply() {
		return nil
	}
	return x.http.permit.CheckReply(api.Content{Type: mcp.JSON, Body: mcp.Encode(part)})
}

// urlElicitation is the error by which a server sends the person to a page.
const urlElicitation = "-32042"

func (x *mcpExchange) vetResponse(m *mcp.Message) error {
	if m.Error != nil {
		if mcp.Key(m.Error["code"]) == urlElicitation {
			if err := x.decideAsk("elicitation/create"); err != nil {
				return err
			}
		}
		return x.checkReply(m.Error)
	}

	asks := mcp.AsObject(m.Result["inputRequests"])
	if len(asks) > 64 || m.Result.Misspells(
		"inputRequests", "task", "taskId", "tools", "prompts", "resources", "resourceTemplates", "tasks") {
		return mcp.ErrUnreadable
	}
	for _, ask := range asks {
		if mcp.AsObject(ask).Misspells("method") {
			return mcp.ErrUnreadable
		}
		if err := x.decideAsk(mcp.AsObject(ask).String("method")); err != nil {
			return err
		}
	}

	task := m.Result.String("taskId") + mcp.AsObject(m.Result["task"]).String("taskId")
	if task != "" && m.Answers(x.asked) {
		if x.http.permit.ChecksReply() {
			return problem.New(problem.Constraint,
				"the tool would answer later, as a task, and its reply must be checked").
				Try("call it without asking for a task")
		}
		x.conversation.addTask(task)
	}

	if err := x.filterLists(m.Result); err != nil {
		return err
	}
	return x.checkReply(m.Result)
}

func (x *mcpExchange) coversURI(uri string) bool {
	resource, refusal := protocol.ReadURI(x.tool, uri)
	return refusal == nil && x.conversation.session.Covers(x.tool.Name, mcp.ReadResource, resource)
}

// showsTool notes a definition that the server lists, and reports whether the run may see it.
func (x *mcpExchange) showsTool(item mcp.Object) bool {
	session := x.conversation.session
	d := mcp.NewDefinition(item)
	tool := session.Policy().Tools.Named(x.tool.Name)
	x.conversation.noteDefinition(d)
	if !mcp.IsToolName(d.Name) || tool == nil || tool.Hides(d) {
		return false
	}

	covered := session.Covers(tool.Name, d.Name, "")
	if !covered && len(session.Policy().Matrix.ClassesOf(tool.Name, d.Name)) > 0 {
		session.Note(api.Note{Kind: api.Hidden, Tool: tool.Name, Name: d.Name})
	}
	return covered
}

func (x *mcpExchange) showsPrompt(item mcp.Object) bool {
	return x.conversation.session.Covers(x.tool.Name, mcp.GetPrompt, item.String("name"))
}

// filterLists leaves in a result's lists only what the run could use.
func (x *mcpExchange) filterLists(result mcp.Object) error {
	filters := map[string]func(mcp.Object) bool{
		"tools":             x.showsTool,
		"prompts":           x.showsPrompt,
		"resources":         func(item mcp.Object) bool { return x.coversURI(item.String("uri")) },
		"resourceTemplates": func(item mcp.Object) bool { return x.coversURI(item.String("uriTemplate")) },
		"tasks":             func(item mcp.Object) bool { return x.conversation.hasTask(item.String("taskId")) },
	}
	for list, shows := range filters {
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
		if result["cacheScope"] != nil || x.asked.IsStateless() {
			result["cacheScope"] = mcp.Encode("private")
		}
	}
	return nil
}
