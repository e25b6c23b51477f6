package api

import "github.com/behalf-iam/behalf/internal/problem"

// MaxTally is the most kinds of call that a tally tells apart.
const MaxTally = 256

// A Tally counts a run's calls, to tell its person afterwards. The server hands
// over what it has counted with each admission, and at the end.
type Tally struct {
	Calls []Calls `json:"calls"`
	// More counts the calls that were of no kind in Calls when it was full.
	More int `json:"more,omitzero"`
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
	t.More += other.More
}
