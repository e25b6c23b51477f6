package cli

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/behalf-iam/behalf/internal/codec"
	"github.com/behalf-iam/behalf/internal/ledger"
	"github.com/behalf-iam/behalf/internal/text"
)

// screenful is how many entries log list shows on a terminal unless told otherwise.
const screenful = 50

func (a *app) stream(ctx context.Context, uri string) (io.ReadCloser, error) {
	c, err := a.connect(ctx)
	if err != nil {
		return nil, err
	}
	return c.Stream(ctx, uri)
}

func (a *app) logListCommand() *cobra.Command {
	var last uint
	var cmd *cobra.Command
	cmd = a.command(spec{
		use: "list", short: "List the log's entries, oldest first",
		long:    "Owners and auditors see every entry; other people see those that concern them. With --json, each is one line.",
		example: "behalf log list\nbehalf log list --json | jq 'select(.type == \"request.denied\")'", reports: true,
		run: func(ctx context.Context, _ []string) error {
			if !cmd.Flags().Changed("last") && !a.json && isTerminal(os.Stdout) {
				last = screenful
			}
			body, err := a.stream(ctx, fmt.Sprint("/v1/log?last=", last))
			if err != nil {
				return err
			}
			defer body.Close()
			return a.printEntries(body)
		},
	})
	cmd.Flags().UintVarP(&last, "last", "n", 0, "only the last `N` entries; 0 is all (default 50 on a terminal, else all)")
	return cmd
}

func (a *app) printEntries(r io.Reader) error {
	out := bufio.NewWriter(os.Stdout)
	defer out.Flush()
	lines := bufio.NewScanner(r)
	lines.Buffer(nil, 1<<20)
	for lines.Scan() {
		var e ledger.Entry
		if err := codec.UnmarshalLoose(lines.Bytes(), &e); err != nil {
			return fmt.Errorf("the list broke off: %w", err)
		}
		if a.json {
			fmt.Fprintln(out, text.EscapeJSON(lines.Text()))
		} else {
			fmt.Fprintln(out, text.Escape(fmt.Sprintf("%5d  %s  %-17s %s", e.Index, clock(e.Time), e.Type, summary(&e))))
		}
	}
	return lines.Err()
}

// summary says in a few words what an entry's type does not.
func summary(e *ledger.Entry) string {
	var words []string
	add := func(format string, v any) {
		if s := fmt.Sprint(v); s != "" && s != "0" {
			words = append(words, fmt.Sprintf(format, v))
		}
	}
	add("%s", e.Agent)
	switch e.Type {
	case ledger.RequestAllowed, ledger.RequestDenied, ledger.RequestHeld,
		ledger.ApprovalGiven, ledger.ApprovalDenied, ledger.ApprovalEscalated, ledger.ApprovalExpired:
		add("for %s:", e.Person)
		add("%s", cmp.Or(strings.Trim(e.Tool+":"+e.Action, ":"), e.Host))
		add("%s", e.Resource)
		add("and %d more", len(e.Also))
		add("[%s]", e.Code)
		add("approval %s", e.Approval)
		add("by %s", e.By)
	case ledger.RequestFinished:
		add("entry %d", e.Request)
		add("%s", e.Outcome)
		add("with status %d", e.Status)
		add("as request %s", e.RequestID)
	case ledger.LeaseIssued, ledger.LeaseEnded:
		add("for %s:", e.Person)
		add("%s", e.Tool)
		add("to %s", e.Audience)
	case ledger.PersonRisk:
		add("%s", e.Person+" "+e.Risk)
	case ledger.PolicySigned, ledger.PolicyRenewed, ledger.SecretSet, ledger.SecretPinned, ledger.SignOffRefused:
		add("version %d", e.Version)
		add("%s", e.Secret)
		add("for %s", strings.Join(e.Destinations, " and "))
		add("by %s", e.Person)
	default:
		add("for %s", e.Person)
		add("by %s", cmp.Or(e.By, e.Delegator))
		add("grant %s", e.Grant)
		add("on %s", e.Platform)
		add("[%s]", e.Assurance)
	}
	add("(%s)", text.Clip(e.Detail, 400))
	return strings.Join(words, " ")
}

func (a *app) logExportCommand() *cobra.Command {
	return a.command(spec{
		use: "export DIR", short: "Write the whole log, with a signed checkpoint, for an auditor",
		example: "behalf log export audit", args: 1,
		run: func(ctx context.Context, args []string) error {
			body, err := a.stream(ctx, "/v1/log/export")
			if err != nil {
				return err
			}
			defer body.Close()
			n, err := ledger.SaveExport(body, args[0])
			if err == nil {
				say("exported %s to %s", text.Count(n, "entry", "entries"), args[0])
			}
			return err
		},
	})
}

func (a *app) logKeyCommand() *cobra.Command {
	return a.command(spec{
		use: "key", short: "Print the key that verifies the log", example: "behalf log key > log.key", reports: true,
		run: func(ctx context.Context, _ []string) error {
			c, _, err := a.dial(ctx)
			switch {
			case err != nil:
				return err
			case a.json:
				return printJSON(map[string]string{"key": c.Server.LogKey})
			}
			printLine("%s", c.Server.LogKey)
			return nil
		},
	})
}

func (a *app) logVerifyCommand() *cobra.Command {
	var key string
	cmd := a.command(spec{
		use: "verify DIR --key KEY", short: "Verify an export, with no server and no home",
		long:    "verify checks that DIR holds exactly the entries that its checkpoint commits to, and that KEY signed the checkpoint.",
		example: "behalf log verify audit --key \"$(behalf log key)\"", args: 1, reports: true,
		run: func(_ context.Context, args []string) error {
			if key == "" {
				return usagef("--key is needed: it is what behalf log key prints")
			}
			var err error
			if _, notKey := ledger.NewVerifier(key); notKey != nil {
				key, err = readInput(key, 4096)
			}
			if _, notKey := ledger.NewVerifier(key); err != nil || notKey != nil {
				return usagef("--key is neither the line that behalf log key prints, nor a file that holds it")
			}
			verified, err := ledger.Verify(os.DirFS(args[0]), key)
			if a.json {
				return printVerification(verified, err)
			}
			if err != nil {
				return fmt.Errorf("the log does not verify: %w", err)
			}
			printLine("verified %s under root %s", text.Count(verified.Entries, "entry", "entries"), verified.Root)
			if verified.Erased > 0 {
				printLine("the arguments of %s have been erased", text.Count(verified.Erased, "request", "requests"))
			}
			return nil
		},
	})
	cmd.Flags().StringVar(&key, "key", "", "the verifier `KEY`, or a file that holds it")
	return cmd
}

func printVerification(r *ledger.Report, failed error) error {
	if failed == nil {
		return printJSON(struct {
			OK bool `json:"ok"`
			*ledger.Report
		}{true, r})
	}
	if err := printJSON(map[string]any{"ok": false, "error": failed.Error()}); err != nil {
		return err
	}
	return exitCode(1)
}
