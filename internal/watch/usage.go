package watch

import (
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/base/scope"
)

const (
	// maxUsed is the most actions that are remembered. The one that was used longest ago makes room.
	maxUsed   = 128
	maxPrefix = 200
)

// A Use says how an action has been used.
type Use struct {
	Count int64     `json:"count"`
	Last  time.Time `json:"last"`
	// Prefix is the one resource that it was used on, or if Many, the folder that holds them all.
	Prefix string `json:"prefix,omitzero"`
	Many   bool   `json:"many,omitzero"`
	// Own says that the agent has asked for it, and not only an enrolled one to which it delegated.
	Own bool `json:"own,omitzero"`
}

// Use notes a request.
func (p *Profile) Use(now time.Time, tool, action, resource string) *Use {
	u := p.Used[tool+":"+action]
	if u == nil {
		if p.Used == nil {
			p.Used = map[string]*Use{}
		} else if len(p.Used) >= maxUsed {
			delete(p.Used, slices.MinFunc(slices.Sorted(maps.Keys(p.Used)), func(a, b string) int { return p.Used[a].Last.Compare(p.Used[b].Last) }))
		}
		u = &Use{Prefix: resource}
		p.Used[tool+":"+action] = u
	}
	if len(u.Prefix) > maxPrefix || strings.Contains(u.Prefix, "*") || u.Prefix != resource && (!u.Many || !strings.HasPrefix(resource, u.Prefix)) {
		n := 0
		for n < min(len(u.Prefix), len(resource), maxPrefix) && u.Prefix[n] == resource[n] && resource[n] != '*' {
			n++
		}
		u.Prefix, u.Many = strings.Clone(resource[:strings.LastIndexByte(resource[:n], '/')+1]), true
	}
	u.Count, u.Last = u.Count+1, now
	return u
}

// A Fit compares one granted scope with its use.
type Fit struct {
	Granted scope.Scope `json:"granted"`
	// Calls counts those of its actions, on any resource.
	Calls int64     `json:"calls"`
	Last  time.Time `json:"last,omitzero"`
	// Narrower is what would have been enough of it. It is empty if it was not used.
	Narrower scope.Set `json:"narrower"`
}

// Fit compares each of some scopes with what has been used.
func (p *Profile) Fit(granted scope.Set) (fits []Fit) {
	for _, g := range granted {
		fit := Fit{Granted: g}
		for _, name := range slices.Sorted(maps.Keys(p.Used)) {
			tool, action, _ := strings.Cut(name, ":")
			u := p.Used[name]
			if !g.MatchAction(tool, action) || !u.Many && !g.Match(tool, action, u.Prefix) {
				continue
			}
			if fit.Calls += u.Count; u.Last.After(fit.Last) {
				fit.Last = u.Last
			}
			pattern := u.Prefix
			if u.Many {
				pattern += "**"
			}
			// Its use under other scopes may have been wider.
			used, err := scope.Parse(spell(name, pattern))
			if err != nil || !g.Covers(used) || !used.Match(tool, action, u.Prefix) {
				used, err = scope.Parse(spell(name, g.Resource().String()))
			}
			if err != nil {
				used = g
			}
			fit.Narrower = append(fit.Narrower, used)
		}
		fits = append(fits, fit)
	}
	return fits
}

func spell(action, pattern string) string {
	if pattern == "" || pattern == "**" {
		return action
	}
	return action + " " + pattern
}
