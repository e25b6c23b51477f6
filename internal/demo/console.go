package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/base/text"
)

// Console keeps a small company at work in a temporary home until ctx ends, and
// prints a link to its console on out. If browse is set, it also opens a browser.
func Console(ctx context.Context, out io.Writer, browse bool) error {
	err := showCompany(ctx, out, browse)
	if ctx.Err() != nil {
		return nil //nolint:nilerr // an interruption is the way out, and fails whichever step it meets
	}
	return err
}

func showCompany(ctx context.Context, out io.Writer, browse bool) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	stage, err := newStage(ctx)
	if err != nil {
		return err
	}
	defer stage.close()
	c := &company{stage: stage}
	defer func() {
		cancel(nil)
		c.dismiss() // first, or an agent could write to the home as it is removed
	}()

	fmt.Fprintln(out, "Setting up a small company, in a temporary home.")
	limit := time.AfterFunc(2*time.Minute, func() { cancel(errors.New("it took too long")) })
	err = c.populate()
	if limit.Stop(); err != nil {
		return fmt.Errorf("setting up: %w", errors.Join(err, context.Cause(ctx)))
	}
	if err := c.invite(out, browse); err != nil {
		return err
	}
	for c.home.Listening() != nil && c.pause(time.Second) {
	}
	return errors.New("the demo's server has stopped")
}

// invite tells the person how to get in.
func (c *company) invite(out io.Writer, browse bool) error {
	var said strings.Builder
	cmd := c.command("console", "--no-browser")
	cmd.Stderr = &said
	link, err := cmd.Output()
	if err != nil {
		return fmt.Errorf("behalf console: %w\n%s", err, &said)
	}
	fmt.Fprintf(out, `
You are its owner, %q. Its agents are at work, and two of their requests wait for you.
This link to the console works once, and only for a few minutes:

  %s

For a new link (behalf console), or to add a passkey (behalf passkey add), point another terminal at this home:

  export BEHALF_HOME=%s

Ctrl-C stops everything and removes the home.
`, person, strings.TrimSpace(string(link)), text.Quote(string(c.home)))
	if browse {
		// The browser gets a link of its own, so the printed one still works. It may also keep the command's output open.
		if said, err := c.behalf("", "console"); err != nil && !errors.Is(err, exec.ErrWaitDelay) && c.ctx.Err() == nil {
			fmt.Fprintf(out, "\nNo browser was opened, so use the link above.\n%s\n", said)
		}
	}
	return nil
}
