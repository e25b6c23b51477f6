package main

import (
	"io"
	"net"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/creack/pty"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/dev/need"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/log/entry"
)

func TestASubAgentCannotBorrowFromItsParent(t *testing.T) {
	t.Parallel()
	needIsolation(t)
	for name, user := range users() {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, user)
			wantOutput(t, w.run("--", need.Program(t, "sh"), "-c", `export PARENT=$HTTPS_PROXY; echo PRIVATE > /tmp/mine
				probe borrow:PARENT
				behalf run --agent b --allow 'shop:read /docs/**' --env PARENT -- behalf run --agent c --allow 'shop:read /docs/c' --env PARENT -- \
					probe borrow:PARENT see:run read:/tmp/mine read:../.aws/credentials write:../shared/a get:https://shop.test/docs/b \
					get:https://shop.test/docs/c write:a
				behalf run --agent b --allow 'shop:read /docs/**' --write ../shared -- probe write:../shared/a
				behalf run --agent b --allow 'shop:read /docs/**' -- behalf run --allow shop:read -- probe || echo refused`),
				"true borrow:PARENT\nfalse borrow:PARENT\nfalse see:run\nfalse read:/tmp/mine\nfalse read:../.aws/credentials\nfalse write:../shared/a\n"+
					"false get:https://shop.test/docs/b\ntrue get:https://shop.test/docs/c\ntrue write:a\nfalse write:../shared/a\nrefused\n")
			for _, e := range w.Entries(entry.RunAdmitted) {
				if !*e.Isolated {
					t.Errorf("%s was not isolated", e.Agent)
				}
			}
		})
	}
}

func TestAnExposedPortIsOpenOnlyToTheGateway(t *testing.T) {
	t.Parallel()
	needIsolation(t)
	k, taken := New(t), Listen()
	adopt(k)
	defer taken.Close() // the command could not listen on this port if it shared our loopback
	_, port, _ := net.SplitHostPort(taken.Addr().String())
	callee := command(k, "run", "--yes", "--agent", "translator", "--expose", port, "--", "greeter", port)
	Check(callee.Start())
	a := k.RunFor("bob", "a", time.Hour, "translator:read")
	Eventually(t, "the callee answers", func() bool { return a.Get("https://translator.agent/").Text == "hello a of bob" })
	a.Get("https://translator.agent/bye")
	Check(callee.Wait())
	a.Get("https://translator.agent/").Want(problem.Unavailable, "no admitted run")
}

func TestApprovalWatch(t *testing.T) {
	t.Parallel()
	k := New(t)
	adopt(k)
	watch := command(k, "approval", "watch")
	s := onScreen(t, watch)
	s.press("", "waiting for requests")
	a, replies := k.Run("bot", "shop:delete"), make(chan Reply)
	remove := func(path string) string {
		go func() { replies <- a.Do(NewRequest("DELETE", path, nil)) }()
		s.press("", "DELETE shop.test"+path)
		s.press("", "to leave it: ")
		held := k.Entries(entry.RequestHeld)
		return held[len(held)-1].Approval
	}
	s.press(remove("/a")[:4]+"\n", "may go, once")
	(<-replies).WantOK()
	remove("/b")
	s.press("d\n", "denied")
	(<-replies).Want(problem.ApprovalDenied, "alice denied it")
	id := remove("/c")
	s.press("y\n\n", "for later")
	if out := output(t, command(k, "approval", "list")); !strings.Contains(out, id) {
		t.Errorf("the list is %s", out)
	}
	output(t, command(k, "deny", id))
	<-replies
}

// onScreen starts a command on a terminal.
func onScreen(t *testing.T, cmd *exec.Cmd) *screen {
	s := &screen{File: Must(pty.Start(cmd)), t: t}
	go io.Copy(struct{ io.Writer }{s}, s.File)
	t.Cleanup(func() {
		s.Close()
		cmd.Wait()
	})
	return s
}
