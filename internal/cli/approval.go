package cli

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/cli/show"
	"github.com/behalf-iam/behalf/internal/cli/terminal"
	"github.com/behalf-iam/behalf/internal/client"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

func (a *app) approvalListCommand() *cobra.Command {
	return a.command(spec{
		use: "list", short: "List the requests that wait for approval", example: "behalf approval list", reports: true,
		run: func(ctx context.Context, _ []string) error {
			c, err := a.connect.AsPerson(ctx)
			if err != nil {
				return err
			}
			var approvals []api.Approval
			err = c.Get(ctx, "/v1/approvals", &approvals)
			switch {
			case err != nil:
				return err
			case a.json:
				return terminal.PrintJSON(approvals)
			case len(approvals) == 0:
				say("no request is waiting")
				return nil
			}
			t := terminal.NewTable(os.Stdout)
			t.Row("ID", "LEFT", "CHAIN", "NEEDS", "REQUEST")
			for _, ap := range approvals {
				t.Row(show.ApprovalRow(ap)...)
			}
			t.End()
			say("behalf approve ID shows all of one before it asks")
			return nil
		},
	})
}

func answer(ctx context.Context, c *client.Client, ap *api.Approval, approve bool, reason string) error {
	if approve && slices.ContainsFunc(ap.Needs, func(n api.Need) bool { return n.Confirm != "" }) {
		say("once you have signed, the IdP asks you to accept on your device")
	}
	result, err := c.Change(ctx,
		api.Answer{Approval: ap.ID, Fingerprint: ap.Fingerprint, Approve: approve, Reason: reason}, nil)
	switch {
	case err != nil:
	case !approve:
		say("denied %s (entry %d)", ap.ID, result.Entry)
	case result.Released:
		say("approved %s (entry %d): that request may go, once", ap.ID, result.Entry)
	default:
		say("approved %s (entry %d); it still needs someone else", ap.ID, result.Entry)
	}
	return err
}

// answerCommand returns approve, or deny, which asks no question.
func (a *app) answerCommand(approve bool) *cobra.Command {
	var reason string
	s := spec{use: "deny ID", short: "Deny a request that waits for approval",
		example: "behalf deny 3f9a1c07be42 --reason 'wrong account'", args: 1}
	if approve {
		s = spec{use: "approve ID", short: "See a request that waits, and let it go once",
			example: "behalf approve 3f9a1c07be42", args: 1}
	}
	s.run = func(ctx context.Context, args []string) error {
		c, err := a.connect.AsPerson(ctx)
		if err != nil {
			return err
		}
		ap, err := c.Approval(ctx, args[0])
		if err != nil {
			return err
		}
		// If it would not count, the server says why.
		show.Approval(ap)
		if approve && ap.Yours {
			if err := a.confirm("Approve it?"); err != nil {
				return err
			}
		} else if approve && !a.yes {
			return problem.Local("your approval would not count", "ask someone whom the line \"needs\" describes")
		}
		return answer(ctx, c, ap, approve, reason)
	}
	cmd := a.command(s)
	cmd.Flags().StringVar(&reason, "reason", "", "why, as `TEXT` for the log; the agent sees that of a denial")
	return cmd
}

func (a *app) approvalWatchCommand() *cobra.Command {
	return a.command(spec{
		use: "watch", short: "Wait for requests, and ask about each as it comes",
		long:    "watch runs until it is interrupted. Without a terminal, or with --json, it prints each request and asks nothing.",
		example: "behalf approval watch", reports: true,
		run: func(ctx context.Context, _ []string) error {
			if a.yes {
				return usagef("watch takes no --yes: approving whatever comes is what autonomous: always is for")
			}
			c, err := a.connect.AsPerson(ctx)
			if err != nil {
				return err
			}
			if c.Server.Channel == "" {
				return problem.Local("the server is not running, so no request can come", "start it with behalf serve")
			}
			return a.watch(ctx, c)
		},
	})
}

func (a *app) watch(ctx context.Context, c *client.Client) error {
	body, err := c.Stream(ctx, "/v1/approvals/watch")
	if err != nil {
		return err
	}
	defer body.Close()
	say("waiting for requests; Ctrl-C stops")
	asking := !a.json && terminal.CanAsk()
	err = client.NewApprovals(body, func(ap api.Approval) {
		switch {
		case a.json:
			line, _ := codec.Marshal(ap) // the approval was just decoded
			fmt.Println(text.EscapeJSON(string(line)))
		case !asking || !ap.Yours:
			terminal.PrintLine("%s", strings.Join(show.ApprovalRow(ap), "  "))
		default:
			if err := askAbout(ctx, c, ap.ID); err != nil {
				report(err)
			}
		}
	})
	if err != nil {
		return err
	}
	return problem.Local("the server has stopped", "start watch again when it is back")
}

func askAbout(ctx context.Context, c *client.Client, id string) error {
	ap, err := c.Approval(ctx, id)
	if err != nil {
		return err
	}
	show.Approval(ap)
	// The ID must be typed, so that a key pressed for one request, or before any
	// came, cannot approve the next.
	code := id[:min(len(id), 4)]
	for {
		typed, err := terminal.Ask(fmt.Sprintf("Type %s to approve it, d to deny it, or Enter to leave it: ", code))
		switch {
		case err != nil:
			return err
		case typed == code || strings.EqualFold(typed, "d"):
			return answer(ctx, c, ap, typed == code, "")
		case typed == "":
			say("left %s for later", id)
			return nil
		}
	}
}
