package authority

import (
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/internal/wire/aws"
)

// This file counts a run's calls, for the summary that its person gets.

// count adds a decision to the tally. e is nil if the request never had its turn, and denial is nil if it was allowed.
func (s *Session) count(e *entry.Entry, denial *problem.Problem) {
	var kind api.CallKind
	if e != nil {
		kind.Tool, kind.Action = e.Tool, e.Action
	}
	if denial != nil {
		kind.Code = denial.Code
		kind.Hint = tallyHint(e, denial)
	}
	if e != nil && kind.Code != "" {
		kind.Resource = text.Clip(e.Resource, 256)
	}
	if e != nil && kind.Code == problem.UnknownTool {
		kind.Host = e.Host
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.tally.Add(kind, 1)
}

// tallyHint returns the words of a denial, if the sidecar could not advise its person without them.
func tallyHint(e *entry.Entry, denial *problem.Problem) string {
	switch denial.Code {
	case problem.Unavailable, problem.NoClass, problem.Assurance, problem.NoRelation, problem.BadRequest:
		return hintOf(denial)
	case problem.UnknownTool:
		if e != nil && aws.IsHost(e.Host) {
			return text.Clip(denial.Hint, 300)
		}
	default:
	}
	return ""
}

// countDenial adds a denied request to the tally, as the thing that a scope would have to name.
func (p *Permit) countDenial(denial *problem.Problem) {
	e := p.entry
	switch {
	case e == nil:
	case p.assessment.Request.Housekeeping && denial.Code == problem.OutOfScope:
		e = &entry.Entry{Tool: e.Tool} // no scope could name the action
	case denial.Part != nil:
		e = &entry.Entry{Tool: e.Tool, Action: denial.Part.Action, Resource: denial.Part.Resource}
	}
	p.session.count(e, denial)
}

func hintOf(why *problem.Problem) string { return text.Clip(why.Detail+"; "+why.Hint, 400) }

// Failed adds to the tally that an allowed request got no answer from its tool. Many clients hide why.
func (p *Permit) Failed(why *problem.Problem) {
	p.session.mu.Lock()
	defer p.session.mu.Unlock()
	p.session.tally.Add(api.CallKind{Tool: p.entry.Tool, Action: p.entry.Action, Failed: true, Hint: hintOf(why)}, 1)
}

// Note adds to the tally something that the run's person should hear of.
func (s *Session) Note(n api.Note) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.tally.Note(n)
}

func (s *Session) takeTally() (t api.Tally) {
	s.mu.Lock()
	defer s.mu.Unlock()
	t, s.tally = s.tally, api.Tally{}
	return t
}
