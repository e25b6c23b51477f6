package grant_test

import (
	"testing"
	"time"

	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/ockam"
)

// FuzzGrant starts from the header in which a grant arrives.
func FuzzGrant(f *testing.F) {
	s, _ := scope.Parse("api:read /docs/**")
	now := time.Unix(1_800_000_000, 0).UTC()
	statement, _ := signoff.NewStatement(ockam.Identifier{}, now, grant.Terms{Agent: "bot", Scope: scope.Set{s}, Expires: now.Add(time.Hour)})
	if _, err := grant.Parse(statement); err != nil {
		f.Fatal(err)
	}
	header, _ := api.Authorization(&signoff.SignOff{Statement: statement})
	f.Add(header, statement)
	f.Fuzz(func(t *testing.T, header, statement string) {
		if so, err := api.ParseAuthorization(header); err == nil && statement == "" {
			statement = so.Statement
		}
		g, err := grant.Parse(statement)
		if err != nil {
			return
		}
		for _, s := range g.Scope {
			if s.Tool() == "*" || s.Tool() == "" || g.Life() <= 0 {
				t.Errorf("accepted %s", statement)
			}
		}
	})
}

func FuzzRate(f *testing.F) {
	f.Add("60/min")
	f.Add("0/s")
	f.Fuzz(func(t *testing.T, s string) {
		var r, again grant.Rate
		if r.UnmarshalText([]byte(s)) == nil && (again.UnmarshalText([]byte(r.String())) != nil || again != r || r.Interval() <= 0) {
			t.Errorf("%q is read as %v", s, r)
		}
	})
}
