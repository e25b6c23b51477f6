package audit

import (
	"cmp"
	"encoding/hex"
	"maps"
	"slices"
	"unique"

	"github.com/behalf-iam/behalf/internal/authority/internal/evidence"
	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/identity/attest"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/ockam"
)

// This file checks admissions, and what is issued to an admitted run.

// callerOf returns who an entry says was asking, if the entry's grant is theirs and is active.
func (a *auditor) callerOf(e *entry.Entry) (*state.Caller, *state.Grant, *Breach) {
	c := &state.Caller{
		Agent:      e.Agent,
		Identifier: e.Identifier,
		Run:        e.Run,
		Grant:      e.Grant,
		Person:     e.Person,
		Depth:      e.Depth,
	}
	g, refusal := a.state.GrantOf(c, e.Time)
	if refusal != nil {
		return nil, nil, breach("grant", refusal)
	}
	if e.Agent != g.Agent || e.Person != g.Person() || e.Depth != g.Depth() {
		return nil, nil, breachf("grant", "grant %s is from %s to %s, and the entry says otherwise",
			g.ID(), g.Person(), g.Agent)
	}
	return c, g, nil
}

// runOf returns the run that an entry names, if that run was admitted at the entry's time.
func (a *auditor) runOf(e *entry.Entry) (*state.Run, *Breach) {
	c, _, b := a.callerOf(e)
	if b != nil {
		return nil, b
	}
	if r := a.state.Run(e.Run); r != nil {
		c.Channel = r.Caller().Channel // only an admission's entry names the channel
	}
	r, refusal := a.state.AdmittedRun(c, e.Time)
	return r, breach("admission", refusal)
}

func (a *auditor) checkAdmitted(e *entry.Entry) *Breach {
	_, b := a.runOf(e)
	return b
}

func (a *auditor) checkAdmission(e *entry.Entry) *Breach {
	c, g, b := a.callerOf(e)
	if b != nil {
		return b
	}
	ev, b := a.evidenceIn(e, g.Grantee().History())
	if b != nil {
		return b
	}
	before := a.state.Run(e.Run)
	if ev.Claims.Grant != e.Grant || grant.RunID(ev.ChannelKey) != e.Run || before != nil && before.Grant() != g {
		return breachf("admission", "the agent applied for another grant or another run")
	}

	// That a TPM was activated is the server's word.
	verified := ev.Verify(a.state.Policy(), a.server, a.config.TestRoot, attest.Challenge{Activated: true})
	var due *entry.Entry
	var refusal *problem.Problem
	entry.Rehearse(e.Time, func(batch *entry.Batch) {
		due, refusal = a.state.Admit(batch, c, state.Application{Evidence: ev, Verified: verified})
	})
	if refusal != nil {
		return breach("admission", refusal)
	}
	if b := compareAdmission(e, due, before != nil); b != nil {
		return b
	}
	a.countAdmission(e, ev, g.Grantee().Partner())
	return nil
}

// compareAdmission holds a logged admission to the admission that was due.
func compareAdmission(e, due *entry.Entry, isReadmission bool) *Breach {
	sameAppraisal := e.Assurance == due.Assurance && e.Basis == due.Basis && e.Platform == due.Platform &&
		maps.Equal(e.Measurements, due.Measurements)
	sameClaims := e.Isolated != nil && *e.Isolated == *due.Isolated && e.Serves == due.Serves &&
		e.Declared == due.Declared && e.Box.Equal(due.Box)
	switch {
	case !sameAppraisal:
		return breachf("admission",
			"the evidence is worth the assurance %s, on the basis %s, and the entry says otherwise",
			due.Assurance, due.Basis)
	case !sameClaims:
		return breachf("admission", "it is not what the run said of itself")
	case isReadmission && (e.Touched != due.Touched || !slices.Equal(e.Peers, due.Peers)):
		return breachf("admission", "it does not keep the labels that the run has touched")
	case e.Expires.After(due.Expires):
		return breachf("admission", "its receipt lasts longer than the matrix, the grant or a partner's receipt allows")
	}
	return nil
}

func (a *auditor) countAdmission(e *entry.Entry, ev *evidence.Evidence, partner string) {
	a.summary.Admissions++
	if e.Basis == evidence.BasisEvidence {
		a.summary.Evidence++
		if ev.Evidence.Files[attest.Activated] != nil {
			a.summary.Activations++
		}
	}
	if partner != "" && !slices.Contains(a.summary.Partners, partner) {
		a.summary.Partners = append(a.summary.Partners, partner)
	}
}

// evidenceIn returns the side record of an admission, if the agent's key signed that record in answer to a challenge.
func (a *auditor) evidenceIn(e *entry.Entry, history *ockam.History) (*evidence.Evidence, *Breach) {
	ev := &evidence.Evidence{Presented: history}
	handshake, _ := hex.DecodeString(e.Channel)
	if codec.Unmarshal(e.Record(e.Evidence), ev) != nil || len(handshake) != 32 || !a.complete(e.Run, ev) {
		return nil, breachf("admission", "its evidence cannot be read, or lacks a file")
	}
	return ev, breach("admission", cmp.Or(ev.CheckFresh(e.Time), ev.CheckBinding([32]byte(handshake))))
}

// complete puts back the files that a record leaves out, and reports whether it could.
func (a *auditor) complete(run string, ev *evidence.Evidence) bool {
	if ev.Evidence == nil {
		return true
	}
	files, shown := map[string][]byte{}, map[string]unique.Handle[string]{}
	for name, hash := range ev.Unchanged {
		earlier, ok := a.shown[run][hash]
		if !ok {
			return false
		}
		files[name] = []byte(earlier.Value())
	}
	maps.Copy(files, ev.Evidence.Files)
	for _, content := range files {
		shown[codec.Hash(content)] = unique.Make(string(content)) // many runs show the same certificates
	}
	ev.Evidence.Files, a.shown[run] = files, shown
	return true
}

func (a *auditor) checkLease(e *entry.Entry) *Breach {
	r, b := a.runOf(e)
	if b != nil {
		return b
	}
	if e.Form == state.BoundForm {
		return a.checkBoundLease(r, e)
	}
	if link := a.state.LinkWithout(r, e.Tool); link != nil {
		return breachf("grant", "grant %s has nothing on the tool %s", link.ID(), e.Tool)
	}
	for _, tool := range a.state.Policy().Tools.Variants() {
		c := &tool.Credential
		isThisOne := tool.Name == e.Tool && string(c.Form) == e.Form && c.Audience == e.Audience
		lastsTooLong := c.Leased() && e.Expires.After(r.LeaseExpires(c.Life, e.Time))
		if isThisOne && c.Federated() && !lastsTooLong {
			return nil
		}
	}
	return breachf("decision", "the policy gives the tool no lease of that form, audience and life")
}

func (a *auditor) checkBoundLease(r *state.Run, e *entry.Entry) *Breach {
	if refusal := a.state.MayHold(r, e.Tool); refusal != nil {
		return breach("grant", refusal)
	}
	audience := a.state.Policy().Tools.Named(e.Tool).Audience()
	if e.Bound == "" || e.Audience != audience || e.Expires.After(r.LeaseExpires(policy.MaxLease, e.Time)) {
		return breachf("decision", "the lease is bound to no key, or has another audience or a longer life than it may")
	}
	return nil
}
