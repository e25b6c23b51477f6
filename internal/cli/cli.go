// Package cli is the behalf command: its flags, its questions and what it prints. The rules are elsewhere.
//
// Start with the tree of commands in cli.go. Each command is a spec in the file of its subject, and
// reaches its server through package connect. To follow behalf run, read run.go: it builds a grant with
// package proposal, asks about the grant in proposal.go, and hands the command to package launch in supervise.go.
// Package terminal has the tables and the prompts, and package show the longer reports.
//
// Reports go to standard output. All else goes to standard error, after the
// prefix "behalf:", with what to do next on a line of its own.
package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/cli/terminal"
	"github.com/behalf-iam/behalf/internal/client/connect"
	"github.com/behalf-iam/behalf/internal/client/leftover"
	"github.com/behalf-iam/behalf/internal/client/workload"
	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/isolate"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/server"
)

// An app is one invocation.
type app struct {
	bundles []string // files from cosign, for a policy that is signed

	home         home.Home
	connect      *connect.Connector
	args         []string
	integrations server.Integrations

	// The flags that every command takes.
	server, sshKey string
	yes, json      bool
	// holder is the value of --holder, for the commands that make a key.
	holder string

	// started says that a command's own code was reached. Any error before that is
	// one of usage.
	started bool
}

// Main runs the command line and returns the exit code.
func Main(args []string, integrations server.Integrations) int {
	if len(args) > 0 && args[0] == isolate.InitCommand {
		return isolate.Init(args[1:])
	}
	if len(args) > 0 && args[0] == leftover.KeeperCommand {
		for _, line := range leftover.Keep(args[1:]).Lines() {
			say("%s", line)
		}
		return 0
	}
	a := &app{args: args, integrations: integrations}
	root := a.commands()
	root.SetArgs(args)
	cmd, err := root.ExecuteContextC(context.Background())
	if err == nil {
		return 0
	}
	if code, ok := errors.AsType[exitCode](err); ok {
		return int(code)
	}
	report(err)
	if isUsage(err) || !a.started {
		say("hint: see %s --help", cmd.CommandPath())
		return 2
	}
	return 1
}

func (a *app) commands() *cobra.Command {
	root := group("behalf", "Identity and access control for AI agents",
		a.demoCommand(), a.initCommand(), a.runCommand(), a.statusCommand(), a.grantCommand(),
		a.answerCommand(true), a.answerCommand(false), a.revokeCommand(), a.mcpCommand(),
		a.serveCommand(), a.stopCommand(), a.loginCommand(), a.logoutCommand(), a.conformCommand(),
		a.inventoryCommand(), a.consoleCommand(), a.backupCommand(), a.restoreCommand(), a.appArmorCommand(),
		group("db", "Move the log to PostgreSQL", a.dbMoveCommand()),
		group("passkey", "Let a person sign in the console", a.passkeyAddCommand()),
		group("idp", "Connect the identity provider", a.idpSubscribeCommand()),
		group("issuer", "Publish the keys that sign leases", a.issuerExportCommand()),
		group("cloud", "Have AWS, GCP or Azure trust the server", a.cloudSetupCommand()),
		group("tool", "Add tools that agents can call",
			a.toolAddCommand(), a.toolImportCommand(), a.toolPinCommand(), a.toolAcceptCommand()),
		group("secret", "Store the credentials that tools need", a.secretSetCommand()),
		group("policy", "Check, sign and show the rules",
			a.policyCheckCommand(), a.policyDiffCommand(), a.policySignCommand(), a.policyRenewCommand(),
			a.policyShowCommand(), a.policyExportCommand(), a.policySumsCommand()),
		group("agent", "See and manage agents",
			a.agentListCommand(), a.agentShowCommand(), a.agentReinstateCommand(),
			a.agentInviteCommand(), a.agentJoinCommand(), a.agentRotateCommand(), a.agentVouchCommand(),
			a.agentReviewCommand(), a.agentRetireCommand()),
		group("finding", "See and clear what was unusual for an agent",
			a.findingListCommand(), a.findingClearCommand()),
		group("attest", "Collect and check hardware evidence",
			a.attestMeasureCommand(), a.attestRefreshCommand(), a.attestVerifyCommand()),
		group("key", "See and rotate the server's keys", a.keyListCommand(), a.keyRotateCommand()),
		group("approval", "See the requests that wait for people",
			a.approvalListCommand(), a.approvalWatchCommand()),
		group("log", "Read, export and verify the log",
			a.logListCommand(), a.logExplainCommand(), a.logExportCommand(), a.logProveCommand(),
			a.logKeyCommand(), a.logVerifyCommand(), a.logArchiveCommand(), a.logAcknowledgeCommand()),
		group("identity", "Work with Ockam identities", a.identityInspectCommand()),
	)
	root.Long = "behalf gives an AI agent an identity of its own, authority that a person signed, and no secrets.\n" +
		"State lives in $BEHALF_HOME, by default the folder behalf in your configuration folder."
	root.Example = "  behalf demo\n  behalf tool add github\n  behalf run --allow 'github:read /acme/**' -- claude"
	root.SilenceErrors, root.SilenceUsage = true, true
	flags := root.PersistentFlags()
	flags.StringVar(&a.server, "server", "", "the `URL` of a server other than this home's")
	flags.StringVar(&a.sshKey, "ssh-key", "",
		"sign with the SSH key in `FILE` (a public key, if ssh-agent has the private one)")
	flags.BoolVarP(&a.yes, "yes", "y", false, "sign what is shown without asking")
	a.addHelp(root)
	return root
}

// group returns a command that only holds others.
func group(name, short string, commands ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{Use: name, Short: short, Args: cobra.ArbitraryArgs}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) == 0 {
			cmd.SetOut(os.Stderr)
			_ = cmd.Help() // it cannot fail
			return exitCode(2)
		}
		var names []string
		for _, c := range cmd.Commands() {
			if !c.Hidden {
				names = append(names, c.Name())
			}
		}
		return usagef("unknown command %q: %s", args[0], text.Suggest(args[0], names))
	}
	cmd.AddCommand(commands...)
	return cmd
}

// A spec describes a command that does something.
type spec struct {
	use, short, long, example string
	// args is the number of arguments, or -1 if the command counts them itself.
	args    int
	reports bool // it takes --json
	// readOnly commands only look or take authority away, so they go on when the server's log is caught out.
	readOnly bool
	holder   string // it takes --holder, for this
	run      func(ctx context.Context, args []string) error
}

func (a *app) command(s spec) *cobra.Command {
	cmd := &cobra.Command{Use: s.use, Short: s.short, Long: s.long,
		Example: "  " + strings.ReplaceAll(s.example, "\n", "\n  ")}
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		if s.args >= 0 && len(args) != s.args {
			return usagef("expected %s, and got %d: %s",
				text.Count(s.args, "argument", "arguments"), len(args), cmd.UseLine())
		}
		if err := keys.CheckHolder(a.holder); a.holder != "" && err != nil {
			return usageError{err}
		}
		a.started = true
		// log verify needs no home, so the lack of one is an error only where it is used.
		a.home, _ = home.Find(os.Getenv("BEHALF_HOME"))
		return a.withConnector(s.readOnly, func() error { return s.run(cmd.Context(), args) })
	}
	if s.holder != "" {
		cmd.Flags().StringVar(&a.holder, "holder", "", "the `URI` of the holder of "+s.holder)
	}
	if s.reports {
		cmd.Flags().BoolVar(&a.json, "json", false, "print JSON")
	}
	return cmd
}

// An exitCode ends the program without another word.
type exitCode int

func (c exitCode) Error() string { return fmt.Sprint("exit code ", int(c)) }

type usageError struct{ error }

func isUsage(err error) bool {
	_, usage := errors.AsType[usageError](err)
	return usage || errors.Is(err, connect.ErrBadURL) || errors.Is(err, workload.ErrNoCommand)
}

func usagef(format string, a ...any) error { return usageError{fmt.Errorf(format, a...)} }

func report(err error) {
	if mistakes, ok := errors.AsType[policy.Mistakes](err); ok {
		for _, m := range mistakes {
			fmt.Fprintln(os.Stderr, text.Escape(m.String()))
		}
		say("error: the policy has %s", text.Count(len(mistakes), "mistake", "mistakes"))
		return
	}
	for line := range strings.SplitSeq(err.Error(), "\n") {
		say("error: %s", line)
	}
	if p, ok := errors.AsType[*problem.Problem](err); ok && p.Hint != "" {
		say("hint: %s", p.Hint)
	}
}

// confirm asks whether to sign what has been shown.
func (a *app) confirm(question string) error {
	if a.yes {
		return nil
	}
	answer, err := terminal.Ask(question + " [y/N] ")
	if err != nil {
		return problem.Local("nothing was signed: "+err.Error(), "pass --yes to sign without being asked")
	}
	if !terminal.IsYes(answer) {
		return errors.New("nothing was signed")
	}
	return nil
}

// say is short for [terminal.Say], which nearly every command calls.
func say(format string, a ...any) { terminal.Say(format, a...) }
