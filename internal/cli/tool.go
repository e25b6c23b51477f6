package cli

import (
	"context"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/cli/terminal"
	"github.com/behalf-iam/behalf/internal/client/revise"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/policy/preset"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

func (a *app) toolAddCommand() *cobra.Command {
	var noSecret, isAgent bool
	var values []string
	cmd := a.command(spec{
		use: "add PRESET", short: "Add a known tool to the policy, with its secret",
		long: "add makes a home if there is none, adds the tool with its classes and relations, and offers to sign.\n" +
			"The secret comes from standard input, from the tool's usual variable, or from a question.\n" +
			"The presets are: " + strings.Join(preset.Names(), ", ") + ".",
		example: "behalf tool add github\ngh auth token | behalf tool add github --yes", args: 1,
		run: func(ctx context.Context, args []string) error {
			tool, err := preset.Named(strings.ToLower(args[0]))
			if isAgent {
				tool, err = preset.ForAgent(args[0])
			}
			if err != nil {
				return usageError{err}
			}
			for _, pair := range values {
				name, value, _ := strings.Cut(pair, "=")
				if err := tool.Set(name, value); err != nil {
					return usageError{err}
				}
			}
			return a.addTool(ctx, tool, noSecret)
		},
	})
	cmd.Flags().BoolVar(&isAgent, "agent", false,
		"take the argument for an agent's name, and let others call it at NAME.agent when it runs with --expose")
	cmd.Flags().StringArrayVar(&values, "set", nil,
		"give a cloud's preset a parameter, as `NAME=VALUE`, instead of being asked")
	cmd.Flags().BoolVar(&noSecret, "no-secret", false,
		"store no secret: agents get only public access, or bring their own login to a model")
	return cmd
}

// openDraft makes a home if there is none, and returns what an owner needs to change its policy.
func (a *app) openDraft(ctx context.Context) (editor *revise.Editor, draft policy.Files, err error) {
	if a.server == "" {
		_, err = a.ensureHome(ctx, initOptions{})
	}
	if err == nil {
		editor, err = a.editor(ctx)
	}
	if err == nil {
		draft, err = a.connect.Draft("")
	}
	return editor, draft, err
}

func (a *app) addTool(ctx context.Context, tool *preset.Tool, noSecret bool) error {
	editor, draft, err := a.openDraft(ctx)
	if err == nil {
		err = a.askParameters(tool, draft)
	}
	if err == nil {
		_, err = tool.Add(a.integrations.Engines, draft, true) // so that nobody types a secret in vain
	}
	if err != nil {
		return err
	}
	say("adding %s: %s", tool.Name, tool.About)
	var secret string
	if tool.Secret() != "" && !noSecret {
		if secret, err = a.presetSecret(tool); err != nil {
			return err
		}
	}
	switch {
	case secret != "" || tool.Secret() == "":
	case tool.NeedsSecret:
		return problem.Local(tool.Name+" cannot be used without a secret",
			"set "+tool.Import[0]+", or pipe the secret in")
	case tool.FallsBackToOwn():
		say("with no secret, agents bring their own login to %s: they are not token-blind", tool.Name)
	default:
		say("with no secret, agents have only public access to %s", tool.Name)
	}
	if err := editor.AddTool(ctx, draft, tool, secret); err != nil {
		return err
	}
	if tool.Cloud != "" {
		say("before it works, publish the keys and have the cloud trust them: behalf issuer export DIR; behalf cloud setup %s",
			tool.Cloud)
	}
	say("try it: behalf run --allow %s -- COMMAND", text.Quote(tool.Example))
	return nil
}

// askParameters asks for those that --set has not given.
func (a *app) askParameters(tool *preset.Tool, draft policy.Files) error {
	p, err := a.integrations.Engines.Read(draft)
	if err != nil {
		return err
	}
	wants, flags := tool.Wants(p), ""
	for _, name := range slices.Sorted(maps.Keys(wants)) {
		flags += " --set " + name + "=" + wants[name]
	}
	for _, name := range slices.Sorted(maps.Keys(wants)) {
		value, err := terminal.Ask("The " + name + ", as in " + wants[name] + ": ")
		if err != nil {
			return problem.Local(tool.Name+" needs parameters, and "+err.Error(), "give them as in"+flags)
		}
		if err := tool.Set(name, value); err != nil {
			return err
		}
	}
	return nil
}

// presetSecret returns the secret that the person gives for a tool, if any.
func (a *app) presetSecret(tool *preset.Tool) (string, error) {
	if !terminal.Is(os.Stdin) {
		if piped, err := terminal.ReadInput("-", api.MaxSecret); piped != "" || err != nil {
			return piped, err
		}
	}
	for _, name := range tool.Import {
		value := strings.TrimSpace(os.Getenv(name))
		if value == "" {
			continue
		}
		answer, err := "", error(nil)
		if !a.yes {
			answer, err = terminal.Ask("Use the secret in $" + name + "? [Y/n] ")
		}
		if err != nil {
			return "", problem.Local("$"+name+" is set, and "+err.Error()+" whether to use it",
				"pass --yes to use it, or --no-secret")
		}
		if answer == "" || terminal.IsYes(answer) {
			say("taking the secret from $%s; you can now remove it from your environment", name)
			return value, nil
		}
	}
	if !terminal.Is(os.Stdin) {
		return "", nil
	}
	typed, err := terminal.AskHidden("Secret for " + tool.Name + " (Enter for none): ")
	return strings.TrimSpace(strings.ToValidUTF8(string(typed), "\ufffd")), err
}

func (a *app) toolAcceptCommand() *cobra.Command {
	return a.command(spec{
		use: "accept TOOL", short: "Sign for a local MCP tool's code as it is now",
		long: "A local tool that holds a secret runs a copy of the code that was signed, whatever has happened to its files since.\n" +
			"Read the change first: an agent may have made it. accept signs the active version with the new hashes, and nothing else of the draft.",
		example: "behalf tool accept notes", args: 1,
		run: func(ctx context.Context, args []string) error {
			editor, err := a.editor(ctx)
			if err != nil {
				return err
			}
			return editor.AcceptCode(ctx, args[0])
		},
	})
}
