// Package story tells who allowed a request, and on what, from the log's entries alone.
package story

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/log/ledger"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// maxSearch is how far after an entry its sequels are looked for.
const maxSearch = 200_000

// A Story is that of one entry.
type Story struct {
	Index   int64  `json:"index"`
	Summary string `json:"summary"`
	Steps   []Step `json:"steps"`
}

// A Step is one thing that the entry rests on, or that came of it. Its text may hold an agent's words.
type Step struct {
	Label string `json:"label"`
	Entry int64  `json:"entry"`
	Text  string `json:"text"`
}

type teller struct {
	Story
	ctx context.Context
	log ledger.Source
	err error // the first sticks
}

// Tell returns the story of a request, a grant or an admission. For what came of a request, it is the request's.
func Tell(ctx context.Context, log ledger.Source, index int64) (*Story, error) {
	t := &teller{ctx: ctx, log: log}
	e := t.get(index)
	if e.Request > 0 && e.Request < e.Index && e.Finding == nil {
		e = t.get(e.Request)
	}
	if t.err == nil && e.RestsOn == nil {
		return nil, problem.New(problem.BadRequest, "entry %d is %s, and only a request, a grant or an admission has a story", index, e.Type).
			Try("behalf log list --json shows all that it says")
	} else if t.err != nil {
		return nil, t.err
	}
	t.Index, t.Summary = e.Index, fmt.Sprintf("%s at %s: %s", e.Type, stamp(e.Time), Summary(e))
	p := t.policy(e)
	switch on := e.RestsOn; e.Type {
	case entry.GrantIssued:
		t.chain(e)
	case entry.RunAdmitted:
		t.chain(t.get(on.Grant))
		t.admission(e)
	default:
		if on.Grant > 0 {
			t.chain(t.get(on.Grant))
		}
		if on.Admission > 0 {
			t.admission(t.get(on.Admission))
		}
		t.request(e, p)
		t.sequels(e)
	}
	return &t.Story, t.err
}

// get never returns nil.
func (t *teller) get(index int64) *entry.Entry {
	e, err := ledger.Get(t.ctx, t.log, index)
	if t.err = cmp.Or(t.err, err); err != nil {
		return new(entry.Entry)
	}
	return e
}

func (t *teller) add(label string, e *entry.Entry, parts ...string) {
	t.Steps = append(t.Steps, Step{label, e.Index, strings.Join(slices.DeleteFunc(parts, func(s string) bool { return s == "" }), "; ")})
}

// with formats a value, unless it is empty.
func with[T comparable](format string, v T) string {
	var zero T
	if v == zero {
		return ""
	}
	return fmt.Sprintf(format, v)
}

func stamp(t time.Time) string { return t.UTC().Format("2006-01-02 15:04:05Z") }

func proof(e *entry.Entry) string {
	if e.SignOff == nil {
		return "no sign-off"
	}
	return fmt.Sprintf("%s at %s, %s", cmp.Or(e.By, e.Person), stamp(e.Time), e.SignOff.How())
}

func (t *teller) policy(e *entry.Entry) *policy.Policy {
	signed := t.get(e.RestsOn.Policy)
	t.add("policy", signed, fmt.Sprintf("version %d (matrix %s, catalog %s), signed by %s", signed.Version, text.Short(e.Matrix), text.Short(e.Catalog), proof(signed)))
	if e.RestsOn.Renewal > 0 {
		renewal := t.get(e.RestsOn.Renewal)
		t.add("renewed", renewal, "by "+proof(renewal))
	}
	p, err := policy.Read(signed.PolicyFiles())
	if t.err = cmp.Or(t.err, err); err != nil {
		return new(policy.Policy)
	}
	return p
}

func (t *teller) chain(e *entry.Entry) {
	giver := cmp.Or(e.Delegator, e.Person)
	if on := e.RestsOn; e.Parent != "" && on != nil && on.Grant < e.Index {
		t.chain(t.get(on.Grant))
	} else if e.Link != nil && e.Link.SignOff != nil {
		giver = e.Partner
		t.add("sign-off", e, "by a person of the partner "+e.Partner+", "+e.Link.SignOff.How(), e.Person+" answers for it here")
	} else {
		t.add("sign-off", e, "by "+proof(e))
	}
	g, err := e.Granted()
	if t.err = cmp.Or(t.err, err); err == nil {
		t.add("grant", e, fmt.Sprintf("%s from %s to %s: %s", g.ID(), giver, g.Agent, g.Scope), "until "+stamp(g.Expires), with("for %q", g.Purpose))
	}
}

func (t *teller) admission(e *entry.Entry) {
	var record struct {
		Claims   api.Claims `json:"claims"`
		Evidence struct {
			Kind string `json:"kind"`
		} `json:"evidence"`
	}
	t.err = cmp.Or(t.err, codec.UnmarshalLoose(e.Record(e.Evidence), &record))
	t.add("admission", e, fmt.Sprintf("run %s at %s, until %s", text.Short(e.Run), stamp(e.Time), stamp(e.Expires)), with("from %s", e.Address),
		map[bool]string{true: "isolated", false: "not isolated"}[record.Claims.Isolated], map[bool]string{true: "private"}[e.Box.Private],
		ports("publishes", e.Box.Publish), ports("reaches", e.Box.Reach))
	basis := map[string]string{"evidence": "by " + record.Evidence.Kind + " evidence for the platform " + e.Platform, "statement": "on an owner's word"}[e.Basis]
	t.add("evidence", e, "assurance "+e.Assurance+", "+cmp.Or(basis, "with no evidence"), hashes("state", e.Measurements), hashes("measured", record.Claims.Workload))
	if d := e.Declared; d != (api.Labels{}) {
		t.add("declared", e, with("model %s", d.Model), with("workflow %s", d.Workflow), with("workload %s", d.Workload))
	}
}

func ports(verb string, numbers []uint16) string {
	if len(numbers) == 0 {
		return ""
	}
	return verb + " port " + strings.Trim(fmt.Sprint(numbers), "[]")
}

func hashes(title string, byName map[string]string) string {
	var all []string
	for _, name := range slices.Sorted(maps.Keys(byName)) {
		all = append(all, name+"="+text.Short(byName[name]))
	}
	return with(title+" %s", text.Clip(strings.Join(all, " "), 200))
}
