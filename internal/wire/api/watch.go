package api

import (
	"time"

	"github.com/behalf-iam/behalf/internal/watch"
)

// A Finding is an open finding. Its ID is the index of its entry.
type Finding struct {
	ID    int64     `json:"id"`
	Agent string    `json:"agent"`
	Time  time.Time `json:"time"`
	watch.Finding
}

// A Clearance is a person's statement that a finding was no harm.
type Clearance struct {
	Agent   string `json:"agent"`
	Finding int64  `json:"finding"`
	Reason  string `json:"reason,omitzero"`
}

// Kind implements [signoff.Body].
func (Clearance) Kind() string { return "clearance" }

// A Review is a person's statement that an agent is still needed, and who answers for it.
type Review struct {
	Agent      string `json:"agent"`
	Identifier string `json:"identifier"`
	Owner      string `json:"owner"`
}

// Kind implements [signoff.Body].
func (Review) Kind() string { return "review" }
