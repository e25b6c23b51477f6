package policy

import (
	"cmp"
	"maps"
	"net/url"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/base/text"
)

// What a checker can be asked about.
const (
	OnRequest = "request"
	OnReply   = "reply"
)

// A Checker is a service that gives verdicts on text.
type Checker struct {
	Name    string
	URL     *url.URL
	Secret  string // the name of its bearer token, if it takes one
	Timeout time.Duration
	// NeMo is the configuration to use if the checker is a NeMo Guardrails server.
	// Model is the main model of that configuration.
	NeMo, Model string
}

// Destination is where the checker's secret is pinned.
func (c *Checker) Destination() string { return "the checker at " + c.URL.String() }

func readCheckers(n node) map[string]*Checker {
	checkers := map[string]*Checker{}
	for _, n := range n.named() {
		f := n.fields("url", "secret", "timeout", "nemo", "model")
		c := &Checker{
			Name:    n.key,
			URL:     cmp.Or(readURL(f.need("url"), "https", "http"), new(url.URL)),
			Secret:  f.filled("secret").name(),
			Timeout: f.filled("timeout").duration(5*time.Second, time.Minute),
			NeMo:    f.filled("nemo").words(),
			Model:   cmp.Or(f.filled("model").words(), "none"),
		}
		if c.URL.Scheme == "http" && !IsLoopback(c.URL.Hostname()) {
			f.get("url").warn("what is checked, and the verdict, would cross the network unencrypted")
		}
		checkers[c.Name] = c
	}
	return checkers
}

func readChecks(n node, checkers map[string]*Checker) map[string]*Checker {
	checks := map[string]*Checker{}
	f := n.fields(OnRequest, OnReply)
	for on := range f.values {
		checks[on] = checkers[f.filled(on).string()]
		if checks[on] == nil {
			name := f.get(on)
			known := slices.Sorted(maps.Keys(checkers))
			name.fail("there is no checker %q: %s", name.string(), text.Suggest(name.string(), known))
		}
	}
	return checks
}
