package console

import (
	"net/http"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/authority"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/policy/conform"
)

const overviewRows = 6

func (c *console) overview(v *visit) error {
	a, status := c.Authority, c.Authority.PolicyStatus()
	period := periodNamed(v.URL.Query().Get("period"))
	if !v.URL.Query().Has("period") && v.now.Sub(a.Founded(v.Context())) < 10*time.Minute {
		period = periodNamed("10m")
	}
	traffic, err := a.Traffic(v.Context(), v.who, period.step, period.steps)
	if err != nil {
		return err
	}
	findings := a.Findings(v.who)
	data := map[string]any{"Status": status, "DueSoon": status.DueSoon(v.now), "Stale": !v.now.Before(status.Stale),
		"Census": a.Census(v.who, "", "running", 0, overviewRows), "Secrets": a.SecretFaults(v.who),
		"Findings": findings[:min(len(findings), overviewRows)], "OpenFindings": len(findings), "Chart": newChart(traffic, period)}
	if authority.SeesAll(v.who) {
		report, err := a.Conformance(v.who, "")
		if err != nil {
			return err
		}
		data["Conformance"], data["Met"] = report, len(slices.DeleteFunc(slices.Clone(report.Rows), func(r conform.Row) bool { return !r.Pass }))
	}
	return c.show(v, "overview", "Overview", data)
}

func (c *console) approvals(v *visit) error { return c.show(v, "approvals", "Approvals", nil) }

func (c *console) approval(v *visit) error {
	found, err := c.Authority.Approvals(v.Context(), v.who, v.PathValue("id"))
	if problem.Is(err, problem.NotFound) {
		c.render(v, http.StatusNotFound, "approvals", "Approvals", "That request no longer waits for you: it has been answered, or has timed out.")
		return nil
	} else if err != nil {
		return err
	}
	ap := &found[0]
	if ap.Request.Fingerprint() != ap.Fingerprint {
		return problem.New(problem.Conflict, "the record of this request is erased or damaged, so it cannot be shown").Try("let it time out")
	}
	return c.show(v, "approval", "Approval "+ap.ID, ap)
}
