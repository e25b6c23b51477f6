package cli

import (
	"context"
	"errors"
	"maps"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/cli/terminal"
	"github.com/behalf-iam/behalf/internal/client/connect"
	"github.com/behalf-iam/behalf/internal/client/daemon"
	"github.com/behalf-iam/behalf/internal/client/run"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/server/admin"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

const (
	newAgentsKey = "a new agent's key (default: $" + keys.Variable + ", else a TPM if there is one, else file:)"
	rotatedKey   = "the new key (default: that of the present one)"
)

func (a *app) serverKeys() (map[string]string, error) {
	if a.server != "" {
		return nil, usagef("a server's keys are on its own machine: leave out --server")
	}
	if _, err := a.connect.NeedHome(); err != nil {
		return nil, err
	}
	return admin.Keys(a.home)
}

func (a *app) keyListCommand() *cobra.Command {
	return a.command(spec{
		use: "list", short: "Say where the server's keys are held", example: "behalf key list", reports: true,
		run: func(context.Context, []string) error {
			uris, err := a.serverKeys()
			if err != nil {
				return err
			}
			if a.json {
				return terminal.PrintJSON(uris)
			}
			t := terminal.NewTable(os.Stdout)
			defer t.End()
			for _, name := range slices.Sorted(maps.Keys(uris)) {
				t.Row(name, uris[name])
			}
			return nil
		},
	})
}

func (a *app) keyRotateCommand() *cobra.Command {
	return a.command(spec{
		use:   "rotate {authority | log | secrets | oidc}",
		short: "Replace one of the server's keys, or move it to another holder",
		long: "The server may be running, and agents go on. Its identifier stays, and the log verifies under any of its earlier keys.\n" +
			"For secrets, the key that encrypts them stays and is wrapped afresh.\n" +
			"For oidc, the next key, which is already published, takes over, and the new one becomes the next.",
		example: "behalf key rotate authority --holder awskms:eu-west-1", args: 1, holder: rotatedKey,
		run: func(ctx context.Context, args []string) error {
			before, err := a.serverKeys()
			if err != nil {
				return err
			}
			which := args[0]
			names := []string{admin.AuthorityKey, admin.LogKey, admin.OIDCKey, admin.SecretsKey}
			if !slices.Contains(names, which) {
				return usagef("the server has no key %q: %s", which, text.Suggest(which, names))
			}
			published := func() string {
				if c, _, err := a.connect.Dial(ctx); err == nil {
					return c.Server.History + c.Server.LogKey
				}
				return ""
			}
			was := published()
			if err := admin.RotateKey(a.home, a.integrations.KeyServices, which, a.holder, time.Now()); err != nil {
				return err
			}
			isPublished := which == admin.AuthorityKey || which == admin.LogKey
			if isPublished && !daemon.WaitFor(ctx, func() bool { return published() != was }) {
				return problem.Local("the key is rotated, but the server has not taken it up",
					"see its output: it needs access to the new holder")
			}
			after, err := admin.Keys(a.home)
			sayRotated("the "+which+" key", before[which], after[which])
			if which == admin.OIDCKey {
				say("the next one is %s: if the keys are hosted elsewhere, publish it now, with behalf issuer export",
					after[admin.NextOIDCKey])
			}
			if !keys.Local(after[which]) {
				say("the server cannot start unless its own account can use that holder")
			}
			say("back up again, with behalf backup: earlier backups lack this key")
			return err
		},
	})
}

func sayRotated(what, before, after string) {
	say("%s is now %s", what, after)
	if before != "" && !keys.Local(before) {
		say("%s is no longer used; behalf destroys nothing in that holder", before)
	}
}

func (a *app) agentRotateCommand() *cobra.Command {
	return a.command(spec{
		use: "rotate AGENT", short: "Give an agent of this home a new key, or move it to another holder",
		long:    "The agent keeps its identifier, its grants and those that it signed. Its runs take up the new key by themselves.",
		example: "behalf agent rotate claude --holder tpm:", args: 1, holder: rotatedKey,
		run: func(ctx context.Context, args []string) error {
			config, before, err := a.connect.RotateAgent(ctx, args[0], a.holder)
			if err != nil {
				return err
			}
			sayRotated("the key of "+args[0], before, config.Identity.Key.URI)
			if slices.Contains(api.Vouchable(), config.Identity.Key.Scheme()) {
				say("nobody has vouched for this key: an owner can, with behalf agent vouch %s %s",
					args[0], config.Identity.Key.Scheme())
			}
			err = run.Introduce(ctx, config)
			if problem.Is(err, problem.Unavailable) {
				say("warning: the server did not hear of it (%v), and takes the old key until the agent's next run",
					err)
				return nil
			}
			return err
		},
	})
}

func (a *app) agentVouchCommand() *cobra.Command {
	return a.command(spec{
		use: "vouch AGENT KIND", short: "State, as an owner, that an agent's key is in hardware that cannot prove it",
		long: "KIND is one of " + strings.Join(api.Vouchable(),
			", ") + ". Your statement gives the agent's present key the assurance hardware_key,\n" +
			"unless its holder is a known simulator. Compare the key that is shown with the one in the holder's own console.",
		example: "behalf agent vouch nightly awskms", args: 2,
		run: func(ctx context.Context, args []string) error {
			if !slices.Contains(api.Vouchable(), args[1]) {
				return usagef("nobody can vouch for a key in %q: use one of %s",
					args[1], strings.Join(api.Vouchable(), ", "))
			}
			uri, err := keys.ReadURI(a.home.Agent(args[0]))
			if err == nil && text.IsName(args[0]) && !strings.HasPrefix(uri, args[1]+":") {
				return problem.Local("the key of "+args[0]+" is in "+keys.HolderOf(uri),
					"move it first, with behalf agent rotate and --holder")
			}
			result, err := a.signAbout(ctx, args[0], func(ag api.Agent) signoff.Body {
				say("you state that the key of agent %s was made in %s hardware, and cannot leave it", ag.Name, args[1])
				say("the SHA-256 of that public key, in DER, is %s", ag.Key)
				return api.Vouching{Agent: ag.Name, Key: ag.Key, Holder: args[1]}
			})
			if err == nil {
				say("recorded in entry %d; it counts from the agent's next admission", result.Entry)
			}
			return err
		},
	})
}

// signAbout looks an agent up, and has the person sign the statement that show returns.
func (a *app) signAbout(ctx context.Context, name string, show func(api.Agent) signoff.Body) (*api.Result, error) {
	c, err := a.connect.AsPerson(ctx)
	if err != nil {
		return nil, err
	}
	ag, err := fetchAgent(ctx, c, name)
	if err != nil {
		return nil, err
	}
	statement := show(ag)
	if err := a.confirm("Sign that?"); err != nil {
		return nil, err
	}
	return c.Change(ctx, statement, nil)
}

func (a *app) agentRetireCommand() *cobra.Command {
	return a.command(spec{
		use: "retire AGENT", short: "End an agent's identity for good, and free its name",
		long:    "retire is for an agent that is done, or whose key is lost. Its grants end, and the name can be enrolled afresh.",
		example: "behalf agent retire nightly", args: 1,
		run: func(ctx context.Context, args []string) error {
			return a.retire(ctx, args[0])
		},
	})
}

func (a *app) retire(ctx context.Context, name string) error {
	var identifier string
	result, err := a.signAbout(ctx, name, func(ag api.Agent) signoff.Body {
		identifier = ag.Identifier
		say("retiring agent %s (%s) ends %s, and cannot be undone",
			ag.Name, text.Short(identifier), text.Count(len(ag.Grants), "grant", "grants"))
		return api.Retirement{Agent: ag.Name, Identifier: identifier}
	})
	if err != nil {
		return err
	}
	say("retired agent %s (entry %d)", name, result.Entry)
	if err := a.connect.ForgetAgent(name, identifier); !errors.Is(err, connect.ErrNoAgent) {
		return err
	}
	say("before it joins again, remove agents/%s from the home on its machine", name)
	return nil
}
