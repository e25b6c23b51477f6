// Package scope reads and matches scopes: TOOL:ACTION, then optionally a space
// and a resource pattern.
package scope

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/text"
)

// A Scope is a set of things that an agent could ask to do.
type Scope struct {
	source   string
	tool     string  // "*" only in the matrix
	action   Pattern // here * also crosses "/", as in resources/read
	resource Pattern
}

// Parse reads a scope of a grant, which must name its tool.
func Parse(s string) (Scope, error) {
	sc, err := ParseClass(s)
	if err == nil && sc.tool == "*" {
		return Scope{}, fmt.Errorf("scope %q: a grant must name its tools; only the matrix may write *", s)
	}
	return sc, err
}

// ParseClass reads a scope of the matrix, whose tool may be *.
func ParseClass(s string) (Scope, error) {
	sc, err := parse(s)
	if err != nil {
		return Scope{}, fmt.Errorf("scope %q: %w", text.Clip(s, 100), err)
	}
	return sc, nil
}

func parse(s string) (Scope, error) {
	head, resource, _ := strings.Cut(strings.TrimSpace(s), " ")
	tool, action, ok := strings.Cut(head, ":")
	resource = strings.TrimSpace(resource)
	switch {
	case !ok || action == "":
		return Scope{}, errors.New("write TOOL:ACTION, then optionally a space and a pattern, as in 'api:read /docs/**'")
	case !text.Plain(s):
		return Scope{}, errors.New("it has an invisible character")
	case tool != "*" && !text.IsName(tool):
		return Scope{}, errors.New("a tool's name is " + text.NameRule)
	case strings.Contains(action, ":/") || strings.HasPrefix(action, "/"):
		return Scope{}, errors.New("a space goes between the action and the pattern, as in 'api:read /docs/**'")
	case !IsAction(strings.ReplaceAll(action, "*", "x")) || strings.Contains(action, "**"):
		return Scope{}, errors.New("an action is " + ActionRule +
			"; * stands for any of those; give each action a scope of its own")
	case resource == "":
		resource = "**"
	default:
		head += " " + resource
	}
	pattern, err := ParsePattern(resource)
	return Scope{head, tool, compile(strings.ReplaceAll(action, "*", "**")), pattern}, err
}

// ActionRule says in words what IsAction accepts.
const ActionRule = "up to 128 letters, digits and . _ - / :"

// IsAction reports whether s can name an action.
func IsAction(s string) bool {
	return s != "" && len(s) <= 128 && !strings.ContainsFunc(s, func(r rune) bool {
		alphanumeric := 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || '0' <= r && r <= '9'
		return !alphanumeric && !strings.ContainsRune("._-/:", r)
	})
}

func (s Scope) String() string { return s.source }

// MarshalText implements [encoding.TextMarshaler].
func (s Scope) MarshalText() ([]byte, error) { return []byte(s.source), nil }

// UnmarshalText reads the scope of a grant.
func (s *Scope) UnmarshalText(b []byte) (err error) {
	*s, err = Parse(string(b))
	return err
}

// Tool returns the tool's name.
func (s Scope) Tool() string { return s.tool }

// Action returns the pattern of actions, in which ** stands for any text.
func (s Scope) Action() Pattern { return s.action }

// Resource returns the resource pattern, which is ** if none was written.
func (s Scope) Resource() Pattern { return s.resource }

// Match reports whether s includes a request.
func (s Scope) Match(tool, action, resource string) bool {
	return s.MatchAction(tool, action) && s.resource.Match(resource)
}

// MatchAction reports whether s includes an action on some resource.
func (s Scope) MatchAction(tool, action string) bool {
	return (s.tool == "*" || s.tool == tool) && s.action.Match(action)
}

// Covers reports whether s plainly includes all of t.
func (s Scope) Covers(t Scope) bool {
	return (s.tool == "*" || s.tool == t.tool) && s.action.Covers(t.action) && s.resource.Covers(t.resource)
}

// SharesAction reports whether s and t have a tool and an action in common.
func (s Scope) SharesAction(t Scope) bool {
	return (s.tool == "*" || t.tool == "*" || s.tool == t.tool) && s.action.overlaps(t.action)
}

// A Set includes whatever one of its scopes does.
type Set []Scope

// Match reports whether a scope of the set includes a request.
func (set Set) Match(tool, action, resource string) bool {
	for _, s := range set {
		if s.Match(tool, action, resource) {
			return true
		}
	}
	return false
}

// Names reports whether some scope names a tool.
func (set Set) Names(tool string) bool {
	return slices.ContainsFunc(set, func(s Scope) bool { return s.Tool() == tool })
}

func (set Set) String() string {
	words := make([]string, len(set))
	for i, s := range set {
		words[i] = s.source
	}
	return strings.Join(words, ", ")
}

// A Part is one of the things that a request does.
type Part struct {
	Action   string `json:"action"`
	Resource string `json:"resource"`
}

// CoversAll reports whether each scope of other plainly lies within a single scope of the set.
func (set Set) CoversAll(other Set) bool {
	return !slices.ContainsFunc(other, func(t Scope) bool {
		return !slices.ContainsFunc(set, func(s Scope) bool { return s.Covers(t) })
	})
}

// Meet returns the scopes of either set that lie within the other set. Two scopes that only overlap yield nothing.
func (set Set) Meet(other Set) (both Set) {
	for _, s := range slices.Concat(set, other) {
		if one := (Set{s}); set.CoversAll(one) && other.CoversAll(one) && !both.CoversAll(one) {
			both = append(both, s)
		}
	}
	return both
}
