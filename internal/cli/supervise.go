package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/cli/show"
	"github.com/behalf-iam/behalf/internal/cli/terminal"
	"github.com/behalf-iam/behalf/internal/client/launch"
	"github.com/behalf-iam/behalf/internal/client/run"
	"github.com/behalf-iam/behalf/internal/client/workload"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/isolate"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/server/admin"
)

// A box is where a run's command will run.
type box struct {
	*launch.Launch
	options *runOptions
}

// openBox prepares the place for an agent's command. keyFile is what the person signs with, if the person signs.
func (a *app) openBox(o *runOptions, agent, keyFile string) (*box, error) {
	secret := append(admin.SecretPaths(a.home), keyFile, keys.PINFile(a.holder))
	l, err := launch.Open(launch.Options{
		Args: o.args, Program: o.program, Agent: agent,
		Write: o.write, Read: o.read, Env: o.env,
		NoIsolate: o.noIsolate, Box: o.box, Expose: o.expose,
		Home:   a.home,
		Secret: slices.DeleteFunc(secret, func(path string) bool { return path == "" }),
		Say:    func(line string) { say("%s", line) },
	})
	return &box{l, o}, err
}

// newRun returns a run, not yet started, for the command in the box.
func (b *box) newRun(c run.Config) (*run.Run, error) {
	c.Declared = b.options.declared
	b.Configure(&c)
	if err := workload.Configure(&c, b.options.workload()); err != nil {
		return nil, err
	}
	if file := b.options.requireServer; file != "" {
		content, err := terminal.ReadInput(file, policy.MaxFileSize)
		if err != nil {
			return nil, err
		}
		if c.RequireServer, err = policy.ReadAttestation(file, []byte(content)); err != nil {
			return nil, err
		}
	}
	return run.New(c)
}

// announceAndSupervise is supervise for a grant that nobody has just been shown.
func (b *box) announceAndSupervise(ctx context.Context, h run.Handle) error {
	signals, release := isolate.CatchSignals()
	defer release()
	admission := h.Admission()
	g := admission.Grant
	say("%s may %s, for %s (grant %s; assurance: %s)",
		g.Chain(), g.Scope, text.Duration(time.Until(g.Expires)), g.ID, admission.Assurance)
	b.Announce(admission.Tools)
	return b.supervise(ctx, h, signals)
}

// supervise runs the command, tells the person how the run went, and returns the command's exit code.
func (b *box) supervise(ctx context.Context, h run.Handle, signals <-chan os.Signal) error {
	end, err := b.Supervise(ctx, h, signals)
	show.Ending(end, b.options.flagsAsTyped(h.Admission().Grant.Scope), b.options.args)
	if _, failed := errors.AsType[launch.NotStarted](err); failed {
		return notStarted(err)
	}
	if err != nil {
		return err
	}
	return exitCode(end.Code)
}

// flagsAsTyped returns the words before the agent's command.
// A standing grant cannot be added to, so its scopes are written out.
func (o *runOptions) flagsAsTyped(granted scope.Set) (flags []string) {
	typed := o.typed[:len(o.typed)-len(o.args)]
	for i := 0; i < len(typed); i++ {
		switch word := typed[i]; {
		case word == "--grant":
			i++
		case word == "--" && i == len(typed)-1, strings.HasPrefix(word, "--grant="):
		default:
			flags = append(flags, word)
		}
	}
	if len(o.allow) == 0 {
		for _, s := range granted {
			flags = append(flags, "--allow", s.String())
		}
	}
	return flags
}

func (a *app) appArmorCommand() *cobra.Command {
	return a.command(spec{
		use: "apparmor", short: "Print the AppArmor profile that lets this program isolate agents",
		long: "Ubuntu 24.04 and later let a program make user namespaces only if it has a profile. The Debian package installs one.\n" +
			"For a program that is elsewhere, run prints the command that installs this one.",
		example: "behalf apparmor | sudo tee /etc/apparmor.d/behalf | sudo apparmor_parser -r",
		run: func(context.Context, []string) error {
			self, err := os.Executable()
			if err == nil {
				_, err = fmt.Print(isolate.AppArmorProfile(self))
			}
			return err
		},
	})
}
