package cli

import (
	"context"
	"fmt"
	"os"
	"os/user"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/crypto/ssh"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/cli/terminal"
	"github.com/behalf-iam/behalf/internal/client/revise"
	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/policy/preset"
	"github.com/behalf-iam/behalf/internal/server"
	"github.com/behalf-iam/behalf/ockam"
)

type initOptions struct {
	name, recovery, holder string
	offerRecovery          bool
}

func (a *app) initCommand() *cobra.Command {
	o := initOptions{offerRecovery: true}
	cmd := a.command(spec{
		use: "init", short: "Make a home, with you as its owner and a signed starter policy",
		long: "init makes a home with one person, who has the role owner, and signs a starter policy.\n" +
			"It uses the key that --ssh-key names, or one from ~/.ssh or ssh-agent, or makes one.",
		example: "behalf init --ssh-key ~/.ssh/id_ed25519 --recovery-key spare.pub",
		holder:  "the server's keys (default file:)",
		run: func(ctx context.Context, _ []string) error {
			o.holder = a.holder
			made, err := a.ensureHome(ctx, o)
			if err == nil && !made {
				return problem.Local(fmt.Sprintf("there is already a home at %s", a.home),
					"edit its policy in "+a.home.Draft()+", or set BEHALF_HOME to make another")
			}
			if err == nil {
				say("next: behalf tool add github, or name a tool of your own in %s",
					filepath.Join(a.home.Draft(), policy.ToolsFile))
			}
			return err
		},
	})
	cmd.Flags().StringVar(&o.name, "name", "", "your `NAME` in the policy (default: your login name)")
	cmd.Flags().StringVar(&o.recovery, "recovery-key", "",
		"also accept the public key in `FILE`, in case you lose the first")
	return cmd
}

// ensureHome makes the home unless it is there, and reports whether it did.
func (a *app) ensureHome(ctx context.Context, o initOptions) (bool, error) {
	if a.server != "" {
		return false, usagef("a home is made on its own machine: leave out --server")
	}
	// Only init itself puts a server beside agents that have another server.
	return a.connect.EnsureHome(o.offerRecovery, func(config *home.Config) error { return a.found(ctx, config, o) })
}

func (a *app) found(ctx context.Context, config *home.Config, o initOptions) error {
	if o.name == "" {
		o.name = "me"
		if u, err := user.Current(); err == nil {
			o.name = text.ToName(u.Username[strings.LastIndexByte(u.Username, '\\')+1:], o.name)
		}
	} else if !text.IsName(o.name) {
		return usagef("a person's name is %s", text.NameRule)
	}
	var err error
	if config.Key, err = a.connect.FirstKey(); err != nil {
		return err
	}
	signer := a.connect.Signer(config.Key)
	public, err := signer.PublicKey()
	if err != nil {
		return err
	}
	where := signer.Key.File
	if where == "" {
		where = "ssh-agent"
	}
	say("making a home at %s", a.home)
	t := terminal.NewTable(os.Stderr)
	t.Row("  owner", o.name)
	t.Row("  key", ssh.FingerprintSHA256(public)+" ("+where+")")
	t.Row("  policy", "agents may read and write alone, and delete only with approval")
	t.Row("  tools", "anthropic and openai, for agents that bring their own login")
	t.End()

	keys, err := a.withRecovery(config.Key.Public, o)
	if err != nil {
		return err
	}
	files, err := preset.Starter(o.name, keys...)
	if err != nil {
		return err
	}
	if err := revise.StartDraft(a.connect, files); err != nil {
		return err
	}
	founding := a.serverConfig()
	founding.Holder = o.holder
	_, err = server.Found(ctx, founding, files, func(id ockam.Identifier, body signoff.Body) (*signoff.SignOff, error) {
		so, err := signer.SignBody(id, time.Now(), body)
		if err == nil {
			a.connect.KeepActive(so.Statement, files)
		}
		return so, err
	})
	if err == nil {
		say("signed policy version 1")
	}
	return err
}

func (a *app) withRecovery(first string, o initOptions) ([]string, error) {
	for asking := o.recovery == "" && o.offerRecovery && !a.yes && terminal.Is(os.Stdin); ; {
		if asking {
			// Without an answer there is no recovery key.
			o.recovery, _ = terminal.Ask("A second public key, in case you lose this one (file, or Enter for none): ")
			if rest, ok := strings.CutPrefix(o.recovery, "~/"); ok {
				dir, _ := os.UserHomeDir() // if there is none, the file is not found below
				o.recovery = filepath.Join(dir, rest)
			}
		}
		if o.recovery == "" {
			say("only this key can change the policy: add a second to %s for recovery", policy.PeopleFile)
			return []string{first}, nil
		}
		second, err := signoff.FindKey(o.recovery)
		if err == nil && second.Public == first {
			err = problem.Local("the recovery key is the same as the first", "give another key, or none")
		}
		if err == nil || !asking {
			return []string{first, second.Public}, err
		}
		report(err)
	}
}
