package server_test

import (
	"bytes"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/client/run"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/dev/testkit/hardware"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/policy/conform"
	"github.com/behalf-iam/behalf/internal/server"
)

func conformance(k *Kit) string {
	var r conform.Report
	Check(k.As("carol").Get(k.T.Context(), "/v1/conformance", &r))
	return r.Failed()
}

func TestAStrictServer(t *testing.T) {
	t.Parallel()
	root := hardware.NewRoot()
	k := New(t, trusting(root))
	o := k.Okta("")
	k.Through("erin", o, o.Add("erin@acme.test", "Security"))
	if got := conformance(k); got != "D1, D3, D4, HS" {
		t.Errorf("it fails %s", got)
	}
	WantProblem(t, k.As("bob").Get(t.Context(), "/v1/conformance", new(conform.Report)), problem.Forbidden, "owners and auditors")
	k.Stop()
	k.Config.Strict = true
	WantProblem(t, errOf(server.Open(t.Context(), k.Config)), problem.Forbidden, "fails the standard for D1, D3, D4, HS")
	k.Config.Strict = false
	k.Start()

	files := k.Draft(policy.MatrixFile, "", hardware.Block(root.PEM(), fmt.Sprintf(`a: {kind: nitro, agents: ["*"], allow: [{pcr0: %q}]}`, image(1))))
	files[policy.MatrixFile] = []byte(strings.NewReplacer("    min_assurance: hardware_key\n", "", "    humans_decide:", "    min_assurance: hardware_key\n    require_presence: true\n    humans_decide:",
		"auditors:", "require_presence: true\nauditors:").Replace(string(files[policy.MatrixFile])))
	files[policy.ToolsFile] = bytes.ReplaceAll(files[policy.ToolsFile], []byte("    upstream:"), []byte("    boundary: inside\n    upstream:"))
	files[policy.PeopleFile] = bytes.Replace(files[policy.PeopleFile], []byte("[owner],"), []byte("[owner], email: alice@acme.test,"), 1)
	Check(k.Sign("erin", files))
	k.Stop()
	k.Config.Strict = true
	k.Start()
	if got := conformance(k); got != "" {
		t.Errorf("it fails %s", got)
	}

	grantID := Must(k.Grant("erin", "bot", "", time.Hour, "shop:read"))
	if got := conformance(k); got != "D1, D4" {
		t.Errorf("with an agent that has shown nothing, it fails %s", got)
	}
	a := Must(k.StartRun("bot", grantID, onNitro(root)))
	if a.Get("/docs/a").WantOK(); conformance(k) != "" {
		t.Errorf("it fails %s", conformance(k))
	}
	WantProblem(t, errOf(a.SubUnder(run.Delegation{Agent: "helper", Scope: Scopes("shop:read")})), problem.Inadmissible, "strict, and the key of agent helper")
	WantProblem(t, k.Sign("erin", k.Draft(policy.ToolsFile, "boundary: inside", "boundary: across")), problem.Forbidden, "fails the standard for D3")
	if k.Advance(25 * time.Hour); conformance(k) != "D7" {
		t.Errorf("with a stale catalog, it fails %s", conformance(k))
	}
}
