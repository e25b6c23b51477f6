package cli

import (
	"context"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/behalf-iam/behalf/internal/authority"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/cli/terminal"
	"github.com/behalf-iam/behalf/internal/client/run"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/internal/wire/channel"
)

func (a *app) agentInviteCommand() *cobra.Command {
	life := 15 * time.Minute
	var address string
	cmd := a.command(spec{
		use: "invite NAME", short: "Make a ticket with which an agent on another machine can enrol",
		long: "invite prints a ticket that is good once, names this server's identity and address, and gives no authority.\n" +
			"You will be the agent's owner. Whoever redeems it first is the agent, so carry it as you would a password.",
		example: "behalf agent invite nightly | ssh worker behalf agent join -", args: 1,
		run: func(ctx context.Context, args []string) error {
			switch err := channel.CheckAddress(address); {
			case !text.IsName(args[0]):
				return usagef("an agent's name is %s", text.NameRule)
			case life < time.Second || life > authority.MaxInvitation:
				return usagef("--for is from 1s to %s", text.Duration(authority.MaxInvitation))
			case address != "" && err != nil:
				return usageError{err}
			}
			return a.invite(ctx, args[0], life, address)
		},
	})
	durationFlag(cmd.Flags(), &life, "for", "the `TIME` for which the ticket is good (default 15m)")
	cmd.Flags().StringVar(&address, "address", "",
		"the `ADDRESS` at which the agent reaches the server: HOST:PORT, wss://HOST/v1/channel, vsock:CID:PORT, or several with commas (default: where its --channel listens)")
	return cmd
}

func (a *app) invite(ctx context.Context, name string, life time.Duration, address string) error {
	c, err := a.connect.AsPerson(ctx)
	if err != nil {
		return err
	}
	if address == "" {
		if c.Server.Channel == "" {
			return problem.Local("the server is not running, so the ticket cannot say where it is",
				"start behalf serve, or give --address")
		}
		own, _ := os.Hostname() // an empty name shows below, and --address mends it
		address = a.connect.ChannelAddress(c, own)
	}
	say("a ticket lets one machine enrol as the agent %s within %s, at %s; you will be its owner",
		name, text.Duration(life), address)
	if channel.IsLoopback(address) {
		say("warning: that address works only on the server's own machine: for another, start behalf serve with --channel :7471, and give its name in --address")
	}
	if err := a.confirm("Sign that?"); err != nil {
		return err
	}
	ticket, err := c.Invite(ctx, name, address, life)
	if err != nil {
		return err
	}
	terminal.PrintLine("%s", ticket)
	say("next: behalf agent join TICKET on that machine, and then here: behalf grant %s --allow SCOPE --for D", name)
	return nil
}

func (a *app) agentJoinCommand() *cobra.Command {
	return a.command(spec{
		use: "join TICKET", short: "Enrol this machine as the agent that a ticket names",
		long:    "TICKET is what behalf agent invite printed, a file that holds it, or - for standard input. It takes no SSH key.",
		example: "behalf agent join ticket.txt", args: 1, holder: newAgentsKey,
		run: func(ctx context.Context, args []string) (err error) {
			encoded := args[0]
			_, statErr := os.Stat(encoded)
			looksLikeTicket := strings.Contains(encoded, "ticket-1.") || len(encoded) >= 100
			if encoded == "-" || statErr == nil || !looksLikeTicket {
				encoded, err = terminal.ReadInput(encoded, 16<<10)
			}
			if err != nil {
				return err
			}
			ticket, err := api.ParseTicket(encoded)
			if err != nil {
				return err
			}
			if _, err := a.connect.Config(); err != nil {
				return err
			}
			identity, err := run.Join(ctx, a.home, a.integrations.KeyServices, ticket, a.holder)
			if err == nil {
				say("this machine is now the agent %s, with the identity %s and its key in %s",
					ticket.Agent, text.Short(identity.Identifier().String()), identity.Key.Scheme())
				say("once a person has signed it a grant: behalf run --agent %s -- COMMAND", ticket.Agent)
			}
			return err
		},
	})
}
