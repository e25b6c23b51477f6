package console

import (
	"net/url"
	"strconv"
	"strings"

	"github.com/behalf-iam/behalf/internal/authority"
	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/log/ledger"
	"github.com/behalf-iam/behalf/internal/policy"
)

const pageRows = 50

func (c *console) agents(v *visit) error {
	q := v.URL.Query()
	search, state := strings.TrimSpace(q.Get("q")), q.Get("state")
	number, _ := strconv.ParseUint(q.Get("page"), 10, 24) // or else the first
	page := max(int(number), 1)
	census := c.Authority.Census(v.who, search, state, (page-1)*pageRows, pageRows)
	link := func(page int) string {
		if page < 1 || (page-1)*pageRows >= census.Matched {
			return ""
		}
		return "?" + url.Values{"q": {search}, "state": {state}, "page": {strconv.Itoa(page)}}.Encode()
	}
	all := 0
	for _, state := range authority.States() {
		all += census.ByState[state]
	}
	return c.show(v, "agents", "Agents", map[string]any{"Census": census, "All": all, "Search": search, "State": state, "States": append(authority.States(), authority.Due),
		"First": (page-1)*pageRows + 1, "Last": (page-1)*pageRows + len(census.Agents), "Previous": link(page - 1), "Next": link(page + 1)})
}

func (c *console) agent(v *visit) error {
	found, err := c.Authority.Agents(v.Context(), v.who, v.PathValue("name"))
	if err != nil {
		return err
	}
	ag, person, active := &found[0], v.who.Person(), c.Authority.Policy()
	history, err := c.Authority.Page(v.Context(), v.who, &ledger.Filter{Agent: ag.Name}, ledger.End, 12)
	if err != nil {
		return err
	}
	var grantable []string
	for _, tool := range active.Tools.Names() {
		for _, action := range active.ActionsOf(tool) {
			if s, err := scope.Parse(action); err == nil && len(grantable) < 12 && active.MayGrant(s, policy.Granting{Person: person.Name, Groups: person.Groups, Presence: true}) == nil {
				grantable = append(grantable, action)
			}
		}
	}
	return c.show(v, "agent", ag.Name, map[string]any{"Agent": ag, "Trees": []*tree{newTree(ag.Grants, false), newTree(ag.Grants, true)}, "Grants": ag.Grants[:min(len(ag.Grants), pageRows)], "History": history,
		"Grantable": grantable, "Keeps": ag.Owner == person.Name || active.IsOwner(person)})
}
