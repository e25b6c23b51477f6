package policy

import (
	"math"
	"path"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/identity/grant"
)

// An AgentLimit bounds each agent that a pattern names, over all its grants and all below them.
type AgentLimit struct {
	Pattern string
	grant.Limits
}

func readLimits(f fields) grant.Limits {
	l := grant.Limits{Uses: int64(f.filled("uses").int(0, 1, math.MaxInt32))}
	if n := f.filled("rate"); n.present() {
		if err := l.Rate.UnmarshalText([]byte(n.string())); err != nil {
			n.fail("%v", err)
		}
	}
	return l
}

func checkAgentPattern(n node, pattern string) {
	if !text.IsName(strings.ReplaceAll(pattern, "*", "x")) {
		n.fail("an agent is a name, in which * stands for anything")
	}
}

func readAgentLimits(n node) (limits []AgentLimit) {
	for _, n := range n.entries() {
		checkAgentPattern(n, n.key)
		limits = append(limits, AgentLimit{n.key, readLimits(n.fields("rate", "uses"))})
	}
	return limits
}

// LimitsOf returns the limits of the first pattern that names an agent.
func (m *Matrix) LimitsOf(agent string) grant.Limits {
	for _, l := range m.Agents {
		if matches, _ := path.Match(l.Pattern, agent); matches { // it has no character that could be malformed
			return l.Limits
		}
	}
	return grant.Limits{}
}
