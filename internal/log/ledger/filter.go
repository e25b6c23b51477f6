package ledger

import (
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/log/entry"
)

// A Filter picks entries. A field that is left empty picks every entry.
type Filter struct {
	Agent, Person, Tool string
	// Type is an entry's type, or the part of a type before the dot.
	Type string
	// Outcome is one of [Outcomes].
	Outcome      string
	Since, Until time.Time
}

// Outcomes lists what can become of a request.
func Outcomes() []string {
	return []string{"allowed", "denied", "held", entry.Completed, entry.Failed, entry.Cut}
}

// Match reports whether e is picked.
func (f *Filter) Match(e *Brief) bool {
	family := e.Type[:max(strings.IndexByte(e.Type, '.'), 0)]
	return (f.Agent == "" || f.Agent == e.Agent || f.Agent == e.Delegator) &&
		(f.Person == "" || f.Person == e.Person || f.Person == e.By) &&
		(f.Tool == "" || f.Tool == e.Tool) &&
		(f.Outcome == "" || f.Outcome == e.Outcome || f.Outcome == strings.TrimPrefix(e.Type, "request.")) &&
		(f.Type == "" || f.Type == e.Type || f.Type == family) &&
		!e.Time.Before(f.Since) && (f.Until.IsZero() || e.Time.Before(f.Until))
}

// Query returns f as the parameters of a URL.
func (f *Filter) Query() url.Values {
	q := url.Values{
		"agent":   {f.Agent},
		"person":  {f.Person},
		"tool":    {f.Tool},
		"type":    {f.Type},
		"outcome": {f.Outcome},
	}
	for name, t := range map[string]time.Time{"since": f.Since, "until": f.Until} {
		if !t.IsZero() {
			q.Set(name, t.UTC().Format(time.RFC3339Nano))
		}
	}
	maps.DeleteFunc(q, func(_ string, v []string) bool { return v[0] == "" })
	return q
}

// ParseFilter is the inverse of Query.
func ParseFilter(q url.Values) (f Filter, err error) {
	f = Filter{
		Agent:   q.Get("agent"),
		Person:  q.Get("person"),
		Tool:    q.Get("tool"),
		Type:    q.Get("type"),
		Outcome: q.Get("outcome"),
	}
	if f.Outcome != "" && !slices.Contains(Outcomes(), f.Outcome) {
		return f, fmt.Errorf("there is no outcome %q: %s",
			text.Clip(f.Outcome, 32), text.Suggest(f.Outcome, Outcomes()))
	}
	picked := func(t string) bool { return t == f.Type || strings.HasPrefix(t, f.Type+".") }
	if f.Type != "" && !slices.ContainsFunc(entry.Types(), picked) {
		return f, fmt.Errorf("there is no type %q: %s", text.Clip(f.Type, 32), text.Suggest(f.Type, entry.Types()))
	}
	for name, t := range map[string]*time.Time{"since": &f.Since, "until": &f.Until} {
		if q.Has(name) && t.UnmarshalText([]byte(q.Get(name))) != nil {
			return f, fmt.Errorf("%s is not a time as in 2027-01-31T09:00:00Z", name)
		}
	}
	return f, nil
}
