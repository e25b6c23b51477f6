package cli

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"math"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/cli/terminal"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/log/ledger"
	"github.com/behalf-iam/behalf/internal/log/ocsf"
	"github.com/behalf-iam/behalf/internal/log/story"
	"github.com/behalf-iam/behalf/internal/wire/checkpoint"
)

// screenful is how many entries log list shows on a terminal unless told otherwise.
const screenful = 50

const fromUsage = "read the export in `DIR`, which is not verified, and need no server"

type listOptions struct {
	ledger.Filter
	last               uint
	since, until, from string
	follow, ocsf       bool
}

func (a *app) logListCommand() *cobra.Command {
	var o listOptions
	var cmd *cobra.Command
	cmd = a.command(spec{
		use: "list", short: "List the log's entries, oldest first",
		long: "Owners and auditors see every entry; other people see those that concern them. With --json or --ocsf, each is one line.\n" +
			"A TIME is a date, a time as in 2027-01-31T09:00:00Z, or how long ago, as in 2h.",
		example: "behalf log list --agent claude --outcome denied --since 1h\nbehalf log list --follow --ocsf",
		reports: true, readOnly: true,
		run: func(ctx context.Context, _ []string) error {
			if !cmd.Flags().Changed("last") && !a.json && !o.ocsf && o.since == "" && terminal.Is(os.Stdout) {
				o.last = screenful
			}
			return a.list(ctx, &o)
		},
	})
	f := cmd.Flags()
	f.UintVarP(&o.last, "last", "n", 0, "only the last `N` entries; 0 is all (default 50 on a terminal, else all)")
	f.StringVar(&o.Agent, "agent", "", "only those of the agent `NAME`")
	f.StringVar(&o.Person, "person", "", "only those that the person `NAME` answers for or signed")
	f.StringVar(&o.Tool, "tool", "", "only those about the tool `NAME`")
	f.StringVar(&o.Outcome, "outcome", "", "only requests with this `OUTCOME`: "+strings.Join(ledger.Outcomes(), ", "))
	f.StringVar(&o.Type, "type", "", "only those of this `TYPE`, as in agent.revoked, or of this family, as in agent")
	f.StringVar(&o.since, "since", "", "only those from `TIME` on")
	f.StringVar(&o.until, "until", "", "only those before `TIME`")
	f.BoolVarP(&o.follow, "follow", "f", false, "go on printing new entries")
	f.BoolVar(&o.ocsf, "ocsf", false, "print OCSF events, for a SIEM")
	f.StringVar(&o.from, "from", "", fromUsage)
	return cmd
}

// parseTime reads a flag's time. One without a zone is local, as those that are printed are.
func parseTime(flag, value string) (time.Time, error) {
	if value == "" {
		return time.Time{}, nil
	}
	if ago, err := text.ParseDuration(value); err == nil && ago >= 0 {
		return time.Now().Add(-ago), nil
	}
	layouts := []string{
		time.RFC3339, time.DateOnly, time.DateTime,
		"2006-01-02 15:04", "2006-01-02T15:04:05", "2006-01-02T15:04", "2006-01-02 15:04:05Z07:00",
	}
	for _, layout := range layouts {
		if t, err := time.ParseInLocation(layout, value, time.Local); err == nil {
			return t, nil
		}
	}
	return time.Time{}, usagef("--%s takes a date as in 2027-01-31, a time as in 2027-01-31T09:00:00Z, or how long ago, as in 2h",
		flag)
}

func (a *app) list(ctx context.Context, o *listOptions) (err error) {
	if o.Since, err = parseTime("since", o.since); err != nil {
		return err
	}
	if o.Until, err = parseTime("until", o.until); err != nil {
		return err
	}
	switch {
	case o.follow && o.from+o.until != "":
		return usagef("--follow is for what is yet to come: leave out --from and --until")
	case o.ocsf && a.json:
		return usagef("--json and --ocsf are two formats: use one")
	case o.until != "" && o.Until.Before(o.Since):
		return usagef("--until is before --since, so nothing lies between them")
	}
	query := o.Query()
	if _, err := ledger.ParseFilter(query); err != nil {
		return usageError{err}
	}
	if o.from != "" {
		return a.listExport(ctx, o)
	}
	query.Set("last", fmt.Sprint(o.last))
	if o.follow {
		query.Set("follow", "1")
		// Otherwise this command would have the home open, and no server could start.
		if err := a.connect.NeedServer(ctx); err != nil {
			return err
		}
	}
	c, err := a.connect.AsPerson(ctx)
	if err != nil {
		return err
	}
	body, err := c.Stream(ctx, "/v1/log?"+query.Encode())
	if err != nil {
		return err
	}
	defer body.Close()
	err = a.printEntries(body, o, checkpoint.OriginOf(c.Server.LogKey))
	if o.follow {
		return problem.Local("the list has ended: the server has stopped, or you may no longer read it",
			"start it again, with --since or --last for what you have missed")
	}
	return err
}

func (a *app) listExport(ctx context.Context, o *listOptions) error {
	export := ledger.Folder{FS: os.DirFS(o.from)}
	head, err := export.Head()
	var from int64
	if err == nil && o.last > 0 {
		if from, err = export.Size(); err == nil {
			from, err = ledger.StartOfLast(ctx, export, from, int(min(o.last, math.MaxInt32)), o.Match)
		}
	}
	if err != nil {
		return err
	}
	r, w := io.Pipe()
	defer r.Close()
	go func() { w.CloseWithError(ledger.Copy(ctx, w, export, from, ledger.End, o.Match)) }()
	origin, _, _ := strings.Cut(head.Checkpoint, "\n")
	return a.printEntries(r, o, origin)
}

func (a *app) printEntries(r io.Reader, o *listOptions, origin string) error {
	out := bufio.NewWriter(os.Stdout)
	defer out.Flush()
	lines := ledger.ScanLines(r)
	for lines.Scan() {
		line, e := lines.Bytes(), new(entry.Entry)
		err := codec.UnmarshalLoose(line, e)
		if err == nil && o.ocsf {
			line, err = ocsf.Event(e, line, origin)
		}
		switch {
		case err != nil:
			return fmt.Errorf("the list broke off: %w", err)
		case a.json || o.ocsf:
			fmt.Fprintln(out, text.EscapeJSON(string(line)))
		default:
			fmt.Fprintln(out,
				text.Escape(fmt.Sprintf("%5d  %s  %-17s %s",
					e.Index, terminal.Clock(e.Time), e.Type, story.Summary(e))))
		}
		if o.follow {
			out.Flush()
		}
	}
	return lines.Err()
}

func parseIndex(arg string) (int64, error) {
	index, err := strconv.ParseInt(arg, 10, 64)
	if err != nil || index < 0 {
		return 0, usagef("%q is not an entry's index: behalf log list shows them, and a denial has its own",
			text.Clip(arg, 32))
	}
	return index, nil
}

// getOfEntry reads something about the entry that arg names.
func (a *app) getOfEntry(ctx context.Context, arg, what string, out any) error {
	index, err := parseIndex(arg)
	if err != nil {
		return err
	}
	c, err := a.connect.AsPerson(ctx)
	if err != nil {
		return err
	}
	return c.Get(ctx, fmt.Sprintf("/v1/log/%d/%s", index, what), out)
}

// story returns the story of the entry that arg names, from the export in a folder, or else from the server.
func (a *app) story(ctx context.Context, arg, from string) (*story.Story, error) {
	if from == "" {
		s := new(story.Story)
		return s, a.getOfEntry(ctx, arg, "story", s)
	}
	index, err := parseIndex(arg)
	if err != nil {
		return nil, err
	}
	export := ledger.Folder{FS: os.DirFS(from)}
	if _, err := export.Head(); err != nil {
		return nil, err
	}
	return story.Tell(ctx, export, index)
}

func (a *app) logExplainCommand() *cobra.Command {
	var from string
	cmd := a.command(spec{
		use: "explain INDEX", short: "Tell who allowed a request, on what, and what came of it",
		long:    "Each line starts with the entry that it is from. INDEX can also be that of a grant or an admission.",
		example: "behalf log explain 42\nbehalf log explain 42 --from audit", args: 1, reports: true, readOnly: true,
		run: func(ctx context.Context, args []string) error {
			s, err := a.story(ctx, args[0], from)
			if err != nil {
				return err
			} else if a.json {
				return terminal.PrintJSON(s)
			}
			terminal.PrintLine("entry %d, %s", s.Index, s.Summary)
			t := terminal.NewTable(os.Stdout)
			for _, step := range s.Steps {
				t.Row(fmt.Sprintf("%5d", step.Entry), step.Label, step.Text)
			}
			t.End()
			return nil
		},
	})
	cmd.Flags().StringVar(&from, "from", "", fromUsage)
	return cmd
}

func (a *app) logProveCommand() *cobra.Command {
	return a.command(spec{
		use: "prove INDEX", short: "Print a proof that an entry is in the log, which shows nothing of the others",
		long:    "The proof has the entry, its side records, its audit path and a signed checkpoint. behalf log verify checks it.",
		example: "behalf log prove 42 > 42.json\nbehalf log verify 42.json --key log.key", args: 1, readOnly: true,
		run: func(ctx context.Context, args []string) error {
			var proof ledger.Proof
			if err := a.getOfEntry(ctx, args[0], "proof", &proof); err != nil {
				return err
			}
			return terminal.PrintJSON(proof)
		},
	})
}

func (a *app) logExportCommand() *cobra.Command {
	return a.command(spec{
		use: "export DIR", short: "Write the whole log, with a signed checkpoint, for an auditor",
		example: "behalf log export audit", args: 1, readOnly: true,
		run: func(ctx context.Context, args []string) error {
			c, err := a.connect.AsPerson(ctx)
			if err != nil {
				return err
			}
			body, err := c.Stream(ctx, "/v1/log/export")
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
		readOnly: true,
		run: func(ctx context.Context, _ []string) error {
			c, _, err := a.connect.Dial(ctx)
			switch {
			case err != nil:
				return err
			case a.json:
				return terminal.PrintJSON(map[string]string{"key": c.Server.LogKey})
			}
			terminal.PrintLine("%s", c.Server.LogKey)
			return nil
		},
	})
}
