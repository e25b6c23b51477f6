package api

import (
	"fmt"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/scope"
)

// Content is the rest of a request, beside its method and target.
type Content struct {
	Query    string `json:"query,omitzero"`
	Type     string `json:"content_type,omitzero"`
	Encoding string `json:"content_encoding,omitzero"`
	Body     []byte `json:"body,omitempty"`
}

// A HeldRequest is exactly what an approval releases. Other headers are not part of
// it, because clients change them when they retry.
type HeldRequest struct {
	Grant    string       `json:"grant"`
	Tool     string       `json:"tool"`
	Action   string       `json:"action"`
	Host     string       `json:"host"`
	Method   string       `json:"method"`
	Resource string       `json:"resource"`
	Also     []scope.Part `json:"also,omitzero"`
	Content
}

// Fingerprint returns the hash that an approver signs. It is empty if the request's
// text is not UTF-8.
func (r *HeldRequest) Fingerprint() string { return r.FingerprintWith(r.Hash()) }

// FingerprintWith takes the hash of the content instead, so that it can be checked when that is erased.
func (r *HeldRequest) FingerprintWith(content string) string {
	target := *r
	target.Content = Content{}
	b, err := codec.Marshal([]any{target, content})
	if err != nil || content == "" {
		return ""
	}
	return codec.Hash(b)
}

// Hash returns the hash of the content, or nothing if the content's text is not UTF-8.
func (c *Content) Hash() string {
	b, err := codec.Marshal(c)
	if err != nil {
		return ""
	}
	return codec.Hash(b)
}

// An Approval is a request that waits for people.
type Approval struct {
	ID          string    `json:"id"`
	Entry       int64     `json:"entry"`
	Held        time.Time `json:"held"`
	Expires     time.Time `json:"expires"`
	Fingerprint string    `json:"fingerprint"`
	// Request is cut short in a list, which Clipped then says.
	Request HeldRequest `json:"request"`
	Clipped bool        `json:"clipped,omitzero"`
	// Chain has each grant, from the person's down to the asking agent's.
	Chain []Grant `json:"chain"`
	Needs []Need  `json:"needs"`
	// Risk is the risk of the chain's person when the request was held, if the policy has risk read.
	Risk string `json:"risk,omitzero"`
	// Touched are the labels that the request's run had, and Findings are the open findings of the request's chain.
	Touched  []string  `json:"touched,omitempty"`
	Findings []Finding `json:"findings,omitempty"`
	// Yours says that the reader's approval would count now.
	Yours bool `json:"yours"`
	// MayDeny is false for an auditor, who only looks.
	MayDeny bool `json:"may_deny"`
}

// A Need is what one class asks before a request is released.
type Need struct {
	Class        string   `json:"class"`
	HumansDecide string   `json:"humans_decide"`
	Roles        []string `json:"roles"`
	Quorum       int      `json:"quorum"`
	NotGrantor   bool     `json:"exclude_grantor,omitzero"`
	Confirm      string   `json:"confirm,omitzero"` // push or ciba
	ApprovedBy   []string `json:"approved_by"`
}

func (n Need) String() string {
	s := fmt.Sprintf("%d %s", n.Quorum, strings.Join(n.Roles, " or "))
	if n.NotGrantor {
		s += ", not the grantor"
	}
	if n.Confirm != "" {
		s += ", each confirming by " + n.Confirm
	}
	if len(n.ApprovedBy) > 0 {
		s += " (so far " + strings.Join(n.ApprovedBy, ", ") + ")"
	}
	return s
}

// An Answer is what a person signs about a held request.
type Answer struct {
	Approval    string `json:"approval"`
	Fingerprint string `json:"fingerprint"`
	Approve     bool   `json:"approve"`
	Reason      string `json:"reason,omitzero"`
}

// Kind implements [signoff.Body].
func (Answer) Kind() string { return "answer" }
