package api

import (
	"slices"

	"github.com/behalf-iam/behalf/internal/base/problem"
)

// MaxTally is the most kinds of call that a tally tells apart.
const MaxTally = 256

// A Tally counts a run's calls, to tell its person afterwards. The server hands
// over what it has counted with each admission, and at the end.
type Tally struct {
	Calls []Calls `json:"calls"`
	// More counts the calls that were of no kind in Calls when it was full.
	More int `json:"more,omitzero"`
	// Notes are what happened besides allowing and denying, each once.
	Notes []Note `json:"notes,omitempty"`
}

// A Note is something about a tool that the run's person should hear of.
type Note struct {
	Kind string `json:"kind"`
	Tool string `json:"tool"`
	Name string `json:"name,omitzero"`
}

// The kinds of Note.
const (
	// Masked says that a secret was overwritten in a request.
	Masked = "masked"
	// Hidden says that the named tool of an MCP server was not listed, for want of a scope.
	Hidden = "hidden"
	// CodeChanged says that a local tool ran its signed code, and that the files have changed since.
	CodeChanged = "code_changed"
)

// Note adds a note, unless the tally has it or is full.
func (t *Tally) Note(n Note) {
	// Hidden tools can be many, and must not crowd out the rest.
	if !slices.Contains(t.Notes, n) && len(t.Notes) < MaxTally && (n.Kind != Hidden || len(t.Notes) < MaxTally*3/4) {
		t.Notes = append(t.Notes, n)
	}
}

// Calls counts the calls of one kind.
type Calls struct {
	CallKind
	Count int `json:"count"`
}

// A CallKind is allowed if Code is empty. Only denials keep their resource.
type CallKind struct {
	Code     problem.Code `json:"code,omitzero"`
	Host     string       `json:"host,omitzero"`
	Tool     string       `json:"tool,omitzero"`
	Action   string       `json:"action,omitzero"`
	Resource string       `json:"resource,omitzero"`
	// Failed counts, a second time, allowed calls that their tool did not answer.
	Failed bool `json:"failed,omitzero"`
	// Hint is for a denial that neither a scope nor a new tool would mend.
	Hint string `json:"hint,omitzero"`
}

// Add counts n calls of a kind.
func (t *Tally) Add(kind CallKind, n int) {
	for i := range t.Calls {
		if t.Calls[i].CallKind == kind {
			t.Calls[i].Count += n
			return
		}
	}
	// Denials must not crowd out the few kinds of allowed call.
	if len(t.Calls) >= MaxTally || (kind.Code != "" || kind.Failed) && len(t.Calls) >= MaxTally*3/4 {
		t.More += n
		return
	}
	t.Calls = append(t.Calls, Calls{kind, n})
}

// Merge adds other's counts to t.
func (t *Tally) Merge(other Tally) {
	for _, c := range other.Calls {
		t.Add(c.CallKind, c.Count)
	}
	for _, n := range other.Notes {
		t.Note(n)
	}
	t.More += other.More
}
