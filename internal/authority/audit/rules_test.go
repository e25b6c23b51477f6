package audit

import (
	"strings"
	"testing"

	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/ockam"
)

func TestEveryTypeHasARuleOrIsTheServersWord(t *testing.T) {
	t.Parallel()
	types, checks := entry.TypesByName(), rules()
	for name, row := range types {
		hasRule := checks[name] != nil
		switch {
		case hasRule && row.ServersWord:
			t.Errorf("%s has a rule, and entry.Table also marks it as the server's word", name)
		case !hasRule && !row.ServersWord:
			t.Errorf("%s needs a rule in rules.go, or the mark ServersWord in entry.Table", name)
		}
	}
	for name := range checks {
		if _, known := types[name]; !known {
			t.Errorf("%s has a rule, and no row in entry.Table", name)
		}
	}
}

func TestAnEntryWithNeitherIsRefused(t *testing.T) {
	t.Parallel()
	a := newAuditor(Config{}, ockam.Identifier{})
	delete(a.rules, entry.GrantIssued) // as if someone had added the type and forgotten its rule

	for _, name := range []string{entry.GrantIssued, "grant.invented", ""} {
		b := a.check(&entry.Entry{Type: name})
		if b == nil || !strings.Contains(b.Cause, state.ErrUnknownType.Error()) {
			t.Errorf("an entry of the type %q is not refused for its type: %v", name, b)
		}
	}
	if b := a.check(&entry.Entry{Type: entry.RunLapsed}); b != nil {
		t.Errorf("the server's word is refused: %v", b)
	}
}
