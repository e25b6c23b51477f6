package story

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/log/entry"
)

// Summary says in a few words what an entry's type does not.
func Summary(e *entry.Entry) string {
	var words []string
	add := func(format string, v any) {
		if s := fmt.Sprint(v); s != "" && s != "0" {
			words = append(words, fmt.Sprintf(format, v))
		}
	}
	add("%s", e.Agent)
	switch e.Type {
	case entry.RequestAllowed, entry.RequestDenied, entry.RequestHeld,
		entry.ApprovalGiven, entry.ApprovalDenied, entry.ApprovalEscalated, entry.ApprovalExpired:
		add("for %s:", e.Person)
		add("%s", cmp.Or(strings.Trim(e.Tool+":"+e.Action, ":"), e.Host))
		add("%s", e.Resource)
		add("and %d more", len(e.Also))
		add("[%s]", e.Code)
		add("at %s", e.Enforcer)
		add("approval %s", e.Approval)
		add("by %s", e.By)
	case entry.RequestFinished:
		add("entry %d", e.Request)
		add("%s", e.Outcome)
		add("with status %d", e.Status)
		add("as request %s", e.RequestID)
		add("(masked: %s)", strings.Join(e.Masked, ", "))
	case entry.LeaseIssued, entry.LeaseEnded:
		add("for %s:", e.Person)
		add("%s", e.Tool)
		add("to %s", e.Audience)
	case entry.FindingRaised, entry.FindingCleared:
		if f := e.Finding; f != nil {
			add("%s", fmt.Sprintf("[%s, %s] %s", f.Detector, f.Response, f.Detail))
		}
		add("by %s", e.By)
	case entry.RunLabelled:
		add("has touched %s", e.Touched)
		add("with %d peers", len(e.Peers))
	case entry.PersonLoggedIn, entry.PersonLoggedOut:
		add("%s", e.Person)
		add("at the %s", e.Form)
		add("through %s", e.Client)
		if e.By != e.Person {
			add("by %s", e.By)
		}
	case entry.ServerStarted, entry.ServerStopped:
		add("node %s", e.Node)
		add("at %s", e.Address)
	case entry.PartnerIdentified:
		add("%s", e.Partner)
	case entry.PersonRisk:
		add("%s", e.Person+" "+e.Risk)
	case entry.PolicySigned, entry.PolicyRenewed, entry.SecretSet, entry.SecretPinned, entry.SignOffRefused, entry.OwnersChanged, entry.LogRestored:
		add("version %d", e.Version)
		add("%s", e.Secret)
		add("for %s", strings.Join(e.Destinations, " and "))
		add("by %s", e.Person)
	default:
		add("for %s", e.Person)
		add("by %s", cmp.Or(e.By, e.Delegator))
		add("grant %s", e.Grant)
		add("on %s", e.Platform)
		add("[%s]", e.Assurance)
	}
	add("(%s)", text.Clip(e.Detail, 400))
	return strings.Join(words, " ")
}
