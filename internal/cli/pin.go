package cli

import (
	"context"
	"errors"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/go-json-experiment/json/jsontext"
	"github.com/spf13/cobra"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/client/run"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/policy/drafts"
	"github.com/behalf-iam/behalf/internal/policy/preset"
	"github.com/behalf-iam/behalf/internal/wire/mcp"
)

func (a *app) toolPinCommand() *cobra.Command {
	agent := "tool-pin"
	cmd := a.command(spec{
		use: "pin TOOL", short: "Read what an MCP tool lists, and sign that agents may see and call only that",
		long: "pin lists the tool under a short grant, shows each definition that is new or has changed, and puts their hashes in the policy.\n" +
			"From then on a definition that differs is hidden and denied, until you pin again.",
		example: "behalf tool pin files", args: 1,
		run: func(ctx context.Context, args []string) error { return a.pin(ctx, args[0], agent) },
	})
	cmd.Flags().StringVar(&agent, "agent", agent, "list it as the agent `NAME`")
	return cmd
}

func (a *app) pin(ctx context.Context, name, agent string) error {
	c, active, err := a.connectAsOwner(ctx)
	if err != nil {
		return err
	}
	tool := active.Tools.Named(name)
	if tool == nil || tool.Kind != policy.MCP {
		return failure("the active policy has no MCP tool "+name, "behalf policy show lists the tools")
	}
	definitions, err := a.listDefinitions(ctx, active, tool, agent)
	if err != nil {
		return err
	}
	pins := map[string]string{}
	for _, item := range definitions {
		if d := mcp.NewDefinition(item); mcp.IsToolName(d.Name) {
			if pins[d.Name] = d.Hash; tool.Pins[d.Name] != d.Hash {
				showDefinition(d, tool.Pins[d.Name] != "")
			}
		}
	}
	draft, err := a.readDraft("")
	if err != nil {
		return err
	}
	next, err := preset.SetPins(a.integrations.Engines, draft, name, pins)
	if err == nil && len(drafts.Changes(active.Files, next)) == 0 {
		say("the %s of %s are as they were signed", text.Count(len(pins), "definition", "definitions"), name)
		return nil
	}
	// The draft changes only if they sign, or its next signing would pin what they refused.
	if err == nil {
		err = a.signChange(ctx, c, active, next)
	}
	if err != nil {
		return err
	}
	return a.saveDraft(draft, next)
}

// showDefinition shows all that a model would read, with nothing left invisible.
func showDefinition(d *mcp.Definition, changed bool) {
	say("%s (%s):", d.Name, map[bool]string{true: "changed", false: "new"}[changed])
	whole := mcp.Encode(d.Pinned)
	_ = whole.Format(jsontext.WithIndent("  "), jsontext.WithIndentPrefix("  "), jsontext.PreserveRawStrings(false)) // it is valid
	_, _ = os.Stderr.WriteString("  " + text.EscapeJSON(string(whole)) + "\n")
}

// listDefinitions asks a tool for its list as any agent would, and then the server for what it hid.
func (a *app) listDefinitions(ctx context.Context, active *policy.Version, tool *policy.Tool, agent string) (definitions []mcp.Object, err error) {
	if a.server == "" {
		if err := a.ensureServer(ctx); err != nil {
			return nil, err
		}
	}
	p, err := a.newProposal(ctx, grant.Terms{Agent: agent, Purpose: "to list " + tool.Name})
	if err != nil {
		return nil, err
	}
	for _, action := range active.ActionsOf(tool.Name) {
		if s, _ := scope.Parse(action); len(p.terms.Scope) == 0 && p.refusal(s, time.Second) == nil { // it is a class's
			p.terms.Scope = scope.Set{s}
		}
	}
	if len(p.terms.Scope) == 0 {
		return nil, failure("you are accountable for no action of "+tool.Name, "add it to a class in "+policy.MatrixFile)
	}
	if err := p.check(0); err != nil {
		return nil, err
	}
	if err := p.confirm(", or until it is listed", func(table) {}); err != nil {
		return nil, err
	}
	r, err := a.startSigned(ctx, p, func(c run.Config) (*run.Run, error) {
		c.Box.Private = active.Matrix.PrivateHome // this run has no command, so nothing sees the home
		return run.New(c)
	}, func() {})
	if err != nil {
		return nil, err
	}
	defer r.End(ctx) //nolint:errcheck // the server ends it in any case
	if err := listTools(ctx, &mcp.Bridge{Transport: transportOf(r), URL: "http://" + tool.Host + "/mcp"}); err != nil {
		return nil, err
	}
	err = p.client.Get(ctx, "/v1/definitions?"+url.Values{"run": {r.ID()}, "tool": {tool.Name}}.Encode(), &definitions)
	return definitions, err
}

// listTools goes through each page of tools/list, in whichever revision the server speaks.
func listTools(ctx context.Context, b *mcp.Bridge) error {
	ctx, cancel := context.WithTimeout(ctx, 3*time.Minute)
	defer cancel()
	answers := make(chan *mcp.Message, 1)
	b.Deliver = func(m *mcp.Message) {
		if m.Method == "" && len(answers) == 0 {
			answers <- m
		}
	}
	call := func(method string, params mcp.Object) (mcp.Object, error) {
		if b.Send(ctx, &mcp.Message{JSONRPC: "2.0", ID: mcp.Encode(method), Method: method, Params: params}); len(answers) == 0 {
			return nil, errors.New("the tool did not answer in time")
		}
		answer, why := <-answers, new(problem.Problem)
		if answer.Error == nil {
			return answer.Result, nil
		} else if codec.UnmarshalLoose(answer.Error["data"], why) == nil && why.Detail != "" {
			return nil, why
		}
		return nil, errors.New("the tool refused " + method + ": " + text.Clip(strings.TrimSpace(answer.Error.String("message")), 300))
	}
	info, none := mcp.Encode(map[string]string{"name": "behalf", "version": "1"}), mcp.Value("{}")
	params := mcp.Object{}
	if _, err := call(mcp.Initialize, mcp.Object{"protocolVersion": mcp.Encode(mcp.WithSessions), "capabilities": none, "clientInfo": info}); err == nil {
		b.Send(ctx, &mcp.Message{JSONRPC: "2.0", Method: mcp.Initialized})
		defer b.Close(ctx)
	} else if _, ours := errors.AsType[*problem.Problem](err); ours {
		return err
	} else {
		params["_meta"] = mcp.Encode(mcp.Object{mcp.VersionKey: mcp.Encode(mcp.Stateless), mcp.MetaPrefix + "clientCapabilities": none, mcp.MetaPrefix + "clientInfo": info})
	}
	for range 64 {
		result, err := call(mcp.ListTools, params)
		if params["cursor"] = result["nextCursor"]; err != nil || result.String("nextCursor") == "" {
			return err
		}
	}
	return errors.New("the tool's list has over 64 pages")
}
