// Package conform holds a policy, and the server that runs it, to the NHI IAM standard's requirements.
package conform

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/policy"
)

// A Profile is one of the standard's two ways to meet them.
type Profile string

// The profiles.
const (
	Ockam Profile = "ockam"
	IdP   Profile = "idp"
)

// ParseProfile reads one. The empty one stands for that which fits the policy.
func ParseProfile(s string) (Profile, error) {
	if p := Profile(s); p == "" || p == Ockam || p == IdP {
		return p, nil
	}
	return "", fmt.Errorf("there is no profile %q: use %s or %s", text.Clip(s, 32), Ockam, IdP)
}

// Or returns p, or else the profile that fits a policy.
func (p Profile) Or(fitting *policy.Policy) Profile {
	if p == "" && fitting != nil && fitting.IdP != nil {
		return IdP
	}
	return cmp.Or(p, Ockam)
}

// The requirements.
const (
	Identity      = "D1"
	Delegation    = "D2"
	Channels      = "D3"
	Admissibility = "D4"
	Gates         = "D5"
	Matrix        = "D6"
	Catalog       = "D7"
	Provenance    = "D8"
	SignOff       = "HS"
)

// A Report has a row for each requirement.
type Report struct {
	OK      bool    `json:"ok"`
	Profile Profile `json:"profile"`
	// Live says that a server was checked, and not only a policy.
	Live bool  `json:"live"`
	Rows []Row `json:"requirements"`
}

// A Row is the verdict on one requirement.
type Row struct {
	ID    string `json:"id"`
	Title string `json:"title"`
	Pass  bool   `json:"pass"`
	// Evidence says what does hold.
	Evidence string    `json:"evidence"`
	Findings []Finding `json:"findings"`
}

// A Finding is one reason why a requirement fails.
type Finding struct {
	Requirement string `json:"-"`
	Cause       string `json:"cause"`
	Fix         string `json:"fix"`
	File        string `json:"file,omitzero"`
	Line        int    `json:"line,omitzero"`
}

// maxFindings bounds a row, whatever the number of agents.
const maxFindings = 100

// Server is what is known of one that runs the policy.
type Server struct {
	Strict      bool
	Signed, Now time.Time
	Presence    bool // of the policy's sign-off
	Entries     int64
	LogFault    error
	Grants      []Grant // that stand
}

// A Grant is one that stands, with what its agent's last admission showed.
type Grant struct {
	ID, Agent, Person string
	Presence          bool
	Assurance         policy.Assurance
	Evidence          bool
}

// Lacks returns the reasons for which a strict server does not admit a run under g.
func (g Grant) Lacks() (findings []Finding) {
	hardware := g.Assurance.AtLeast(policy.HardwareKey)
	if !hardware {
		findings = append(findings, Finding{Requirement: Identity, Cause: "the key of agent " + g.Agent + " has not been shown to be in hardware",
			Fix: "enrol it with its key in a TPM or a confidential machine (docs/keys.md); a sub-agent cannot have that, so delegate to an enrolled agent"})
	}
	if !hardware || !g.Evidence {
		findings = append(findings, Finding{Requirement: Admissibility, Cause: "agent " + g.Agent + " has shown no evidence from real hardware",
			Fix: "run it on a platform that the matrix's attestation names (docs/attestation.md)"})
	}
	if !g.Presence {
		findings = append(findings, Finding{Requirement: SignOff, Cause: "grant " + g.ID + " rests on a sign-off by " + g.Person + " that does not prove presence",
			Fix: "revoke it, and sign another with a security key or a login"})
	}
	return findings
}

func newReport(profile Profile) *Report {
	r := &Report{OK: true, Profile: profile}
	for _, row := range [][2]string{
		{Identity, "Agents' keys are in hardware"}, {Delegation, "Authority is a signed credential"}, {Channels, "Channels across a boundary are bound"},
		{Admissibility, "Admission needs current evidence"}, {Gates, "Gates block"}, {Matrix, "Decision-rights matrix"},
		{Catalog, "Constraint catalog"}, {Provenance, "Provenance"}, {SignOff, "Human sign-off"},
	} {
		r.Rows = append(r.Rows, Row{ID: row[0], Title: row[1], Pass: true})
	}
	return r
}

func (r *Report) row(id string) *Row {
	if i := slices.IndexFunc(r.Rows, func(row Row) bool { return row.ID == id }); i >= 0 {
		return &r.Rows[i]
	}
	return nil // the report is a server's, which has left it out
}

// Fail adds findings.
func (r *Report) Fail(findings ...Finding) {
	for _, f := range findings {
		row := r.row(f.Requirement)
		if row == nil {
			r.OK = false
		} else if r.OK, row.Pass = false, false; len(row.Findings) < maxFindings && !slices.Contains(row.Findings, f) {
			row.Findings = append(row.Findings, f)
		}
	}
}

// Failed names the requirements that fail, or is empty.
func (r *Report) Failed() string {
	var ids []string
	for _, row := range r.Rows {
		if !row.Pass {
			ids = append(ids, row.ID)
		}
	}
	return strings.Join(ids, ", ")
}

// CheckFiles is [Check] for a policy that may not even load, in which case nothing passes.
func CheckFiles(engines policy.Engines, files policy.Files, profile Profile) *Report {
	p, err := engines.Check(files)
	if err == nil {
		return Check(p, profile, nil)
	}
	r := newReport(profile.Or(nil))
	mistakes, _ := errors.AsType[policy.Mistakes](err)
	for _, m := range mistakes {
		r.Fail(Finding{Gates, m.Cause, "mend it: behalf policy check", m.File, m.Line})
	}
	for _, row := range r.Rows {
		if row.Pass {
			r.Fail(Finding{Requirement: row.ID, Cause: "it cannot be judged, since the policy does not load", Fix: "mend what " + Gates + " lists"})
		}
	}
	return r
}
