package scope

import (
	"math/rand/v2"
	"regexp"
	"strings"
	"testing"
)

func mustParse(t *testing.T, s string) Scope {
	t.Helper()
	parsed, err := ParseClass(s)
	if err != nil {
		t.Fatal(err)
	}
	return parsed
}

func TestMatch(t *testing.T) {
	for _, c := range []struct {
		scope, action, resource string
		want                    bool
	}{
		{"api:read", "read", "/any/thing", true},
		{"api:read", "reads", "/", false},
		{"api:read /docs/**", "read", "/docs/a/b", true},
		{"api:read /docs/**", "read", "/docs/", true},
		{"api:read /docs/**", "read", "/docs", false},
		{"api:read /docs/**", "read", "/docs2/a", false},
		{"api:read /docs/*", "read", "/docs/a/b", false},
		{"api:read /*/a b.md", "read", "/x/a b.md", true},
		{"api:*", "resources/read", "", true},
		{"api:s3:Get*", "s3:GetObject", "b/k", true},
		{"*:read", "read", "/", true},
		{"other:read", "read", "/", false},
	} {
		if got := mustParse(t, c.scope).Match("api", c.action, c.resource); got != c.want {
			t.Errorf("%q on %s %s: got %v", c.scope, c.action, c.resource, got)
		}
	}
}

func TestInvalidScopes(t *testing.T) {
	for _, s := range []string{"", "api", "api:", ":read", "*:read", "a*:read", "api:read,write", "api:**", "api:read /***", "api:read /\x1b[2J", "api:read /" + strings.Repeat("a", 512)} {
		if _, err := Parse(s); err == nil {
			t.Errorf("%q was accepted", s)
		}
	}
}

// asRegexp is a second opinion on what a pattern means.
func asRegexp(pattern string) *regexp.Regexp {
	return regexp.MustCompile("(?s)^" + strings.NewReplacer(`\*\*`, ".*", `\*`, "[^/]*").Replace(regexp.QuoteMeta(pattern)) + "$")
}

func TestPatternProperties(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	texts := []string{""}
	for i := 0; len(texts[i]) < 6; i++ {
		texts = append(texts, texts[i]+"a", texts[i]+"b", texts[i]+"/")
	}
	random := func(parts ...string) Pattern {
		for {
			s := ""
			for range rng.IntN(4) {
				s += parts[rng.IntN(len(parts))]
			}
			if p, err := ParsePattern(s); err == nil {
				return p
			}
		}
	}
	covers := 0
	for range 600 {
		p, q := random("a", "b", "/", "*", "**"), random("a", "b", "/", "*", "**")
		x, y := random("a", "b", "**"), random("a", "b", "**")
		want, covered, shared := asRegexp(p.source), p.Covers(q), false
		for _, s := range texts {
			if p.Match(s) != want.MatchString(s) {
				t.Fatalf("%q on %q: got %v", p, s, p.Match(s))
			}
			if covered && q.Match(s) && !p.Match(s) {
				t.Fatalf("%q is said to cover %q, but does not match %q", p, q, s)
			}
			shared = shared || x.Match(s) && y.Match(s)
		}
		if x.overlaps(y) != shared || !p.Covers(p) {
			t.Fatalf("%q overlaps %q: got %v; %q covers itself: got %v", x, y, x.overlaps(y), p, p.Covers(p))
		}
		if covered {
			covers++
		}
	}
	if covers < 50 {
		t.Errorf("only %d covers were found, which tests little", covers)
	}
}

func FuzzParse(f *testing.F) {
	f.Add("api:read /docs/*/x**", "/docs/a/x/y")
	f.Fuzz(func(t *testing.T, source, resource string) {
		s, err := Parse(source)
		if err != nil {
			return
		}
		if again, err := Parse(s.String()); err != nil || again.String() != s.String() || !again.Covers(s) {
			t.Errorf("%q became %q, then %q, %v", source, s, again, err)
		}
		if strings.ToValidUTF8(resource, "") == resource && s.resource.Match(resource) != asRegexp(s.resource.source).MatchString(resource) {
			t.Errorf("%q on %q: got %v", s, resource, s.resource.Match(resource))
		}
	})
}
