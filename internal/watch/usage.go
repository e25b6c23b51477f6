package watch

import (
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/base/scope"
)

const (
	// maxUsed is the most actions that are remembered. The action that was used longest ago makes room.
	maxUsed   = 128
	maxPrefix = 200
)

// A Use says how an action has been used.
type Use struct {
	Count int64     `json:"count"`
	Last  time.Time `json:"last"`
	// Prefix is the one resource that the action was used on, or if Many, the folder that holds all those resources.
	Prefix string `json:"prefix,omitzero"`
	Many   bool   `json:"many,omitzero"`
	// Own says that the agent itself has asked for the action, and not only an enrolled agent to which it delegated.
	Own bool `json:"own,omitzero"`
}

// Use notes a request.
func (p *Profile) Use(now time.Time, tool, action, resource string) *Use {
	u := p.Used[tool+":"+action]
	if u == nil {
		if p.Used == nil {
			p.Used = map[string]*Use{}
		} else if len(p.Used) >= maxUsed {
			byLastUse := func(a, b string) int { return p.Used[a].Last.Compare(p.Used[b].Last) }
			delete(p.Used, slices.MinFunc(slices.Sorted(maps.Keys(p.Used)), byLastUse))
		}
		u = &Use{Prefix: resource}
		p.Used[tool+":"+action] = u
	}

	covered := u.Prefix == resource || u.Many && strings.HasPrefix(resource, u.Prefix)
	if len(u.Prefix) > maxPrefix || strings.Contains(u.Prefix, "*") || !covered {
		n := 0
		for n < min(len(u.Prefix), len(resource), maxPrefix) && u.Prefix[n] == resource[n] && resource[n] != '*' {
			n++
		}
		u.Prefix = strings.Clone(resource[:strings.LastIndexByte(resource[:n], '/')+1])
		u.Many = true
	}
	u.Count++
	u.Last = now
	return u
}

// A Fit compares one granted scope with its use.
type Fit struct {
	Granted scope.Scope `json:"granted"`
	// Calls counts the calls of the scope's actions, on any resource.
	Calls int64     `json:"calls"`
	Last  time.Time `json:"last,omitzero"`
	// Narrower is the part of the scope that would have been enough. It is empty if the scope was not used.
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
			fit.Calls += u.Count
			if u.Last.After(fit.Last) {
				fit.Last = u.Last
			}

			pattern := u.Prefix
			if u.Many {
				pattern += "**"
			}
			// The action's use under other scopes may have been wider.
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
