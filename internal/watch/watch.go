// Package watch compares what an agent does with limits, and with what it has done before.
//
// Each detector counts one thing, so that a finding can say what was seen and what was
// expected. Nothing here reads a clock or takes a lock.
package watch

import (
	"fmt"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/base/text"
)

// The detectors.
const (
	Denials    = "denials"    // different things that were denied
	Rate       = "rate"       // calls, against a baseline
	Volume     = "volume"     // bytes sent, against a baseline
	Spread     = "spread"     // different resources, against a baseline
	FirstUse   = "first_use"  // of a sensitive action
	Delegation = "delegation" // grants handed down
	Machines   = "machines"   // one identity at two addresses
	Canary     = "canary"     // a planted credential is presented
)

// CanaryPrefix starts each planted credential.
const CanaryPrefix = "bkp_"

// Detectors lists the detectors.
func Detectors() []string {
	return []string{Denials, Rate, Volume, Spread, FirstUse, Delegation, Machines, Canary}
}

// A Response is what a finding leads to.
type Response string

// The responses, mildest first.
const (
	Alert    Response = "alert"
	Approval Response = "approval"
	Revoke   Response = "revoke"
)

// Above reports whether r is more severe than other. The empty Response is the mildest.
func (r Response) Above(other Response) bool {
	order := []Response{Alert, Approval, Revoke}
	return slices.Index(order, r) > slices.Index(order, other)
}

// A Rule sets a detector up.
type Rule struct {
	Response Response
	// Over is the most that is never a finding Within a window.
	Over   int64
	Within time.Duration
	// Times is how far above its baseline an agent must be as well, once the baseline has had Learn to form.
	Times int64
	Learn time.Duration
	// Max, unless it is 0, is a finding whatever the baseline, and before there is a baseline.
	Max int64

	Actions  scope.Set // for FirstUse
	Except   scope.Set // for Volume: the actions whose bytes do not count
	Variable string    // for Canary
}

// Rules are by detector. A detector that has no rule is off.
type Rules map[string]*Rule

// Weighs reports whether the bytes that a request sends count towards Volume.
func (rs Rules) Weighs(tool, action string) bool {
	return rs[Volume] != nil && !holdsAction(rs[Volume].Except, tool, action)
}

func holdsAction(actions scope.Set, tool, action string) bool {
	return slices.ContainsFunc(actions, func(s scope.Scope) bool { return s.MatchAction(tool, action) })
}

// A Finding is something unusual that an agent did.
type Finding struct {
	Detector string   `json:"detector"`
	Response Response `json:"response"`
	Observed int64    `json:"observed"`
	// Expected is the most that would have been no finding.
	Expected int64  `json:"expected"`
	Detail   string `json:"detail"`
}

// Found returns the finding of a detector for which one event is enough, or no finding if the detector is off.
func (rs Rules) Found(detector string, observed, expected int64, format string, a ...any) []Finding {
	if rs[detector] == nil {
		return nil
	}
	return []Finding{{
		Detector: detector,
		Response: rs[detector].Response,
		Observed: observed,
		Expected: expected,
		Detail:   text.Clip(fmt.Sprintf(format, a...), 400),
	}}
}
