package policy

import (
	"math"
	"slices"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/watch"
)

func readWatch(n node, tools *Tools) watch.Rules {
	counted := []string{"over", "within"}
	learned := []string{"over", "within", "times", "learn", "max"}
	keys := map[string][]string{
		watch.Denials:    counted,
		watch.Delegation: counted,
		watch.Rate:       learned,
		watch.Spread:     learned,
		watch.Volume:     append([]string{"except"}, learned...),
		watch.FirstUse:   {"actions"},
		watch.Canary:     {"variable"},
	}

	rules := watch.Rules{}
	all := n.fields(watch.Detectors()...)
	for _, detector := range watch.Detectors() {
		n := all.filled(detector)
		if !n.present() {
			continue
		}
		f := n.fields(append([]string{"response"}, keys[detector]...)...)
		response := f.need("response").oneOf(string(watch.Alert), string(watch.Approval), string(watch.Revoke))
		r := &watch.Rule{Response: watch.Response(response)}
		rules[detector] = r

		switch detector {
		case watch.Machines:
		case watch.FirstUse:
			r.Actions = readActions(f.need("actions"), tools)
		case watch.Canary:
			r.Variable = f.need("variable").like(`[A-Z][A-Z0-9_]*_(TOKEN|KEY|SECRET|PASSWORD)`,
				"BACKUP_ADMIN_TOKEN, ending in _TOKEN, _KEY, _SECRET or _PASSWORD")
		case watch.Rate, watch.Volume, watch.Spread:
			r.Times = int64(f.filled("times").int(5, 2, 1000))
			r.Learn = f.filled("learn").duration(24*time.Hour, 90*24*time.Hour)
			r.Max = readAmount(f.filled("max"), detector)
			if detector == watch.Volume {
				r.Except = readActions(f.filled("except"), tools)
			}
			fallthrough
		default:
			r.Over = readAmount(f.need("over"), detector)
			r.Within = f.need("within").duration(0, 24*time.Hour)
		}
		if r.Max > 0 && r.Max < r.Over {
			n.fail("max is below over, which is the most that is never a finding")
		}
	}
	return rules
}

func readAmount(n node, detector string) int64 {
	switch detector {
	case watch.Denials, watch.Spread:
		return int64(n.int(0, 1, watch.MaxDistinct))
	case watch.Volume:
		size, err := humanize.ParseBytes(n.string())
		if n.present() && (err != nil || size == 0 || size > 1<<50) {
			n.fail("write a size as in 20 MB")
		}
		return int64(size)
	}
	return int64(n.int(0, 1, math.MaxInt32))
}

func readActions(n node, tools *Tools) (actions scope.Set) {
	for _, a := range n.items() {
		s, err := scope.ParseClass(a.string())
		switch {
		case err != nil:
			a.fail("%v", err)
		case s.Resource().String() != "**":
			a.fail("this holds actions, not resources: give those requests an action of their own with a route in %s",
				ToolsFile)
		case s.Tool() != "*" && tools.Named(s.Tool()) == nil:
			a.warn("%s has no tool %q", ToolsFile, s.Tool())
		}
		actions = append(actions, s)
	}
	return actions
}

// A Conflict is a set of actions that must not be held together.
type Conflict struct {
	ID, Text string
	Actions  scope.Set
	// PerPerson counts all the grants that one person has signed, and not only one agent's.
	PerPerson bool
}

func readConflicts(n node, tools *Tools) (conflicts []*Conflict) {
	for _, n := range n.items() {
		n.key = "a conflict"
		f := n.fields("id", "text", "actions", "per")
		c := &Conflict{
			ID:        f.need("id").name(),
			Text:      f.need("text").words(),
			Actions:   readActions(f.need("actions"), tools),
			PerPerson: f.filled("per").oneOf("agent", "person") == "person",
		}
		if len(c.Actions) == 1 {
			n.fail("a conflict takes two or more actions; a constraint forbids one")
		}
		for _, s := range c.Actions {
			if tools.Named(s.Tool()) != nil && !tools.mayHave(s.Tool(), s) {
				n.warn("conflict %q may never apply: %s has no such action as %s", c.ID, ToolsFile, s)
			}
		}
		conflicts = append(conflicts, c)
	}
	return conflicts
}

// Held returns how many of the conflict's actions some scopes have.
func (c *Conflict) Held(scopes scope.Set) (n int) {
	for _, action := range c.Actions {
		if slices.ContainsFunc(scopes, action.SharesAction) {
			n++
		}
	}
	return n
}
