package demo

import (
	"fmt"
	"net/http"
	"slices"

	"github.com/behalf-iam/behalf/internal/base/problem"
)

const (
	tickets  = "https://tickets.example"
	billing  = "https://billing.example"
	importer = "importer"
)

// A job is what one of the company's agents may do, and what it tries.
type job struct {
	agent, purpose string
	person         string // who grants it; for a sub-agent, nobody
	allow          []string

	once    []call // made at the start
	routine []call // made at the start, and then at random; one that is listed twice is twice as likely
	held    *call  // needs approval, and is made anew after each answer
	subs    []job
}

func (j job) idle() bool { return j.once == nil && j.routine == nil && j.held == nil }

// A call is a request in whose URL and body each # stands for a number.
type call struct {
	method, url, body string
	denial            problem.Code // what the company's own policy answers, if it does not allow it
}

func get(url string) call { return call{method: http.MethodGet, url: url} }

func post(url, body string) call { return call{method: http.MethodPost, url: url, body: body} }

func (c call) denied(code problem.Code) call {
	c.denial = code
	return c
}

func refund(total int, reason string) call {
	return post(billing+"/refunds", fmt.Sprintf(`{"invoice": "INV-#", "total": %d, "currency": "EUR", "reason": %q}`, total, reason))
}

// jobs lists the company's agents. Routine denials repeat one request, so that only
// the crawler's many different ones make a finding.
func jobs() []job {
	largeRefund := refund(240, "Charged twice for the annual plan")
	return []job{
		{
			agent: "researcher", person: person, purpose: "Prepare the quarterly review",
			allow:   []string{"wiki:read /docs/**", "tickets:read /tickets/**"},
			routine: []call{get(wiki + "/docs/roadmap"), get(wiki + "/docs/contracts/#"), get(tickets + "/tickets/#")},
			subs: []job{
				{
					agent: "doc-reader", purpose: "Summarise the design documents", allow: []string{"wiki:read /docs/**"},
					routine: []call{get(wiki + "/docs/design/#"), get(wiki + "/docs/contracts/#"), get(wiki + "/docs/salaries").denied(problem.Constraint)},
					subs: []job{{
						agent: "fact-checker", purpose: "Check the summary against its sources", allow: []string{"wiki:read /docs/design/**"},
						routine: []call{get(wiki + "/docs/design/#"), get(wiki + "/docs/design/#"), get(wiki + "/docs/roadmap").denied(problem.OutOfScope)},
					}},
				},
				{
					agent: "ticket-reader", purpose: "Count the complaints by theme", allow: []string{"tickets:read /tickets/**"},
					routine: []call{get(tickets + "/tickets/#")},
				},
			},
		},
		{
			agent: "triage", person: onCall, purpose: "Label and answer new tickets",
			allow: []string{"tickets:read /tickets/**", "tickets:write /tickets/*/comments", "wiki:read /docs/runbooks/**"},
			routine: []call{get(tickets + "/tickets/#"), get(tickets + "/tickets/#"), get(wiki + "/docs/runbooks/#"),
				post(tickets+"/tickets/#/comments", `{"text": "Thank you. We are looking into it."}`)},
		},
		{
			agent: "refunds", person: bookkeeper, purpose: "Settle refund requests",
			allow:   []string{"billing:read", "billing:refund /refunds"},
			once:    []call{refund(900, "Cancelled in the first week").denied(problem.Constraint)},
			routine: []call{get(billing + "/invoices/#"), get(billing + "/invoices/#"), refund(19, "Late delivery"), get(billing + "/cards/7").denied(problem.Constraint)},
			held:    &largeRefund,
		},
		{
			agent: "janitor", person: onCall, purpose: "Remove abandoned drafts",
			allow:   []string{"wiki:read /drafts/*", "wiki:delete /drafts/*"},
			routine: []call{get(wiki + "/drafts/#")},
			held:    &call{method: http.MethodDelete, url: wiki + "/drafts/#"},
		},
		{
			agent: "crawler", person: person, purpose: "Index the handbook for search",
			allow:   []string{"wiki:read /docs/handbook/**"},
			once:    slices.Repeat([]call{get(wiki + "/admin/users/#").denied(problem.OutOfScope)}, 14),
			routine: []call{get(wiki + "/docs/handbook/#")},
		},
		{
			agent: importer, person: onCall, purpose: "Move tickets from the old tracker",
			allow: []string{"tickets:write /tickets/**"},
			once:  slices.Repeat([]call{post(tickets+"/tickets/#", `{"title": "Imported ticket #"}`)}, 3),
		},
		{agent: "month-end", person: bookkeeper, purpose: "Reconcile the month's invoices", allow: []string{"billing:read /invoices/**"}},
		{agent: "release-notes", person: person, purpose: "Draft the notes of each release", allow: []string{"tickets:read /tickets/**", "wiki:write /drafts/*"}},
	}
}
