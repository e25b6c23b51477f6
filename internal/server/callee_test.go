package server_test

import (
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/client/run"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/channel"
)

func TestACalleeIsHeldToTheMatrix(t *testing.T) {
	t.Parallel()
	k := New(t)
	l := channel.NewListener()
	defer l.Close()
	go http.Serve(l, http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	serve := func() *run.Run {
		r := k.NewRun(k.Identity("translator"), func(c *run.Config) { c.Inbound = func(conn net.Conn) { l.Give(channel.Closable{Conn: conn}) } })
		Check(r.Start(t.Context(), Must(k.Grant("alice", "translator", r.ID(), time.Hour, "translator:serve"))))
		t.Cleanup(r.Close)
		return r
	}
	serve()
	caller, before := k.Run("bot", "translator:read"), k.Files
	for words, setting := range map[string]string{
		"assurance": "autonomous: always\n    min_assurance: hardware_key",
		"isolated":  "autonomous: always\n    require_isolation: true",
		"alone":     "autonomous: never",
	} {
		caller.Get("https://translator.agent/x").WantOK()
		k.Edit(policy.MatrixFile, "other agents.\n    autonomous: always", "other agents.\n    "+setting)
		caller.Get("https://translator.agent/x").Want(problem.Unavailable, "no admitted run")
		if warnings := serve().Admission().Warnings; len(warnings) != 1 || !strings.Contains(warnings[0], words) {
			t.Errorf("the callee was told %q, want %q", warnings, words)
		}
		Check(k.Sign("alice", before))
	}
}
