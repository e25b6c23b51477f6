// Package grant defines what gives an agent authority. A person signs the first
// grant of a chain, and the delegating agent signs each later grant.
package grant

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/ockam"
)

const (
	maxScopes   = 64
	maxPurpose  = 500
	maxMeasured = 32
)

// Terms are the body of a grant's statement.
type Terms struct {
	Agent      string           `json:"agent"`
	Identifier ockam.Identifier `json:"identifier"`
	Scope      scope.Set        `json:"scope"`
	Purpose    string           `json:"purpose,omitempty"`
	Expires    time.Time        `json:"expires"`

	// Run is the one run that may use the grant. It is the hash of that run's
	// channel key, which never leaves the sidecar's memory, so no other run can
	// claim it even with the agent's identity key.
	// It is empty in a standing grant.
	Run string `json:"run,omitempty"`

	// Parent is the hash of the grant from which this grant is delegated, and ParentRun
	// is the run that delegated. This grant holds only while that run is admitted.
	Parent    string `json:"parent,omitempty"`
	ParentRun string `json:"parent_run,omitempty"`

	// Workload pins what the sidecar measures at each admission: hashes, by name.
	Workload map[string]string `json:"workload,omitempty"`

	Limits
}

// Kind implements [signoff.Body].
func (Terms) Kind() string { return "grant" }

// Check reports what is wrong with t, whatever the policy.
func (t *Terms) Check() error {
	switch {
	case !text.IsName(t.Agent):
		return errors.New("an agent's name is " + text.NameRule)
	case len(t.Scope) == 0 || len(t.Scope) > maxScopes:
		return fmt.Errorf("a grant has from 1 to %d scopes", maxScopes)
	case (t.Parent == "") != (t.ParentRun == "") || len(t.Run) > 64:
		return errors.New("the grant names its run or its parent wrongly")
	case len(t.Purpose) > maxPurpose || !text.Plain(t.Purpose):
		return fmt.Errorf("a purpose is one line of at most %d bytes", maxPurpose)
	}
	if err := cmp.Or(t.Limits.Check(), CheckWorkload(t.Workload)); err != nil {
		return err
	}
	for _, s := range t.Scope {
		if s.Tool() == "" {
			return errors.New("a scope is empty")
		}
	}
	return nil
}

// CheckWorkload reports what is wrong with a set of measurements.
func CheckWorkload(hashes map[string]string) error {
	for name, hash := range hashes {
		validName := name != "" && len(name) <= 256 && text.Plain(name)
		validHash := len(hash) == 64 && strings.Trim(hash, "0123456789abcdef") == ""
		if len(hashes) > maxMeasured || !validName || !validHash {
			return fmt.Errorf(
				"a workload has at most %d names of 256 bytes, each with a SHA-256 in lower-case hexadecimal",
				maxMeasured)
		}
	}
	return nil
}

// A Grant is signed Terms.
type Grant struct {
	Terms
	Hash   string           // of the statement
	Signed time.Time        // when, by the signer's clock
	Server ockam.Identifier // for which it was signed
}

// Parse reads a grant's statement. Who signed it is for the caller to check.
func Parse(statement string) (*Grant, error) {
	st, err := signoff.Parse[Terms](statement)
	if err != nil {
		return nil, err
	}
	if err := st.Body.Check(); err != nil {
		return nil, err
	}
	if !st.Body.Expires.After(st.Time) {
		return nil, errors.New("the grant ends before it begins")
	}
	return &Grant{st.Body, codec.Hash([]byte(statement)), st.Time, st.Server}, nil
}

// ID is the name by which people and entries refer to g. A server never accepts
// two live grants with one ID; credentials carry the whole hash.
func (g *Grant) ID() string { return g.Hash[:16] }

// Life returns the time for which g was signed.
func (g *Grant) Life() time.Duration { return g.Expires.Sub(g.Signed) }

// DelegationLabel keeps an agent's signature of a grant from serving anything else.
const DelegationLabel = "behalf delegation v1"

// A Delegation is a grant's statement, signed by the agent that holds its parent.
type Delegation struct {
	Statement string `json:"statement"`
	Signature []byte `json:"signature"`
}

// Verify checks the signature under the current key of signer.
func (d *Delegation) Verify(signer *ockam.History) error {
	return signer.Verify(DelegationLabel, []byte(d.Statement), d.Signature)
}

// RunID names the run that holds a channel key.
func RunID(channelKey []byte) string { return codec.Hash(channelKey)[:32] }
