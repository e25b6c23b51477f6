package policy_test

import (
	"maps"
	"strings"
	"testing"

	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/policy"
)

func TestAPolicyNeedsOnlyTheEnginesThatItUses(t *testing.T) {
	var none policy.Engines
	starter := Must(policy.Starter("ada", key))
	plain := Must(none.Check(starter))
	if v := plain.Judge(&policy.Input{Tool: "shop", Action: "read", Assurance: policy.Software}, nil, nil); v.Denial != nil {
		t.Errorf("a policy that needs no engine denies: %v", v.Denial)
	}

	with := func(file, more string) policy.Files {
		f := maps.Clone(starter)
		f[file] = []byte(string(f[file]) + more)
		return f
	}
	signed := with(policy.MatrixFile, "sigstore: {key: none}\n")
	for language, f := range map[string]policy.Files{
		"Rego":     with(policy.CatalogFile, "  - {id: a, kind: legal, text: No., when: input.isolated}\n"),
		"OpenFGA":  with(policy.RelationsFile, string(files()[policy.RelationsFile])),
		"Sigstore": signed,
	} {
		if _, err := none.Load(f); err == nil || !strings.Contains(err.Error(), "no engine for "+language) {
			t.Errorf("without %s, loading gave %v", language, err)
		}
	}
	err := none.CheckBundles(Must(policy.Read(signed)), plain, starter, [][]byte{[]byte("{}")})
	if err == nil || !strings.Contains(err.Error(), "no engine for Sigstore") {
		t.Errorf("without Sigstore, checking a bundle gave %v", err)
	}
	if _, err := Engines().Read(signed); err == nil || !strings.Contains(err.Error(), "no public key") {
		t.Errorf("reading a draft with a bad key gave %v", err)
	}
}
