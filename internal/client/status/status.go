// Package status gathers the state of a home and its server, and says what needs doing.
package status

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/client/connect"
	"github.com/behalf-iam/behalf/internal/client/launch"
	"github.com/behalf-iam/behalf/internal/client/revise"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/isolate"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// A Report is what behalf status shows.
type Report struct {
	Home       string      `json:"home"`
	Server     string      `json:"server"`          // its URL, or empty if it is not running
	Identifier string      `json:"identifier"`      // the server's
	Login      *Login      `json:"login,omitempty"` // absent for someone who signs with a key
	Policy     api.Policy  `json:"policy"`
	Assurance  string      `json:"assurance"` // of a new agent here, until it shows evidence or is vouched for
	Holder     string      `json:"holder"`    // of a new agent's key
	Isolation  bool        `json:"isolation"`
	NotBlind   []string    `json:"not_token_blind"` // tools
	Agents     []api.Agent `json:"agents"`
	// Advice says what is wrong, and what to do about it.
	Advice []string `json:"advice"`
}

// A Login says who has logged in to the server from this home.
type Login struct {
	Person  string    `json:"person"`
	Expires time.Time `json:"expires"`
}

// Gather asks the server and looks at this machine. unprotected says what is wrong with a tool's code, if anything.
func Gather(ctx context.Context, c *connect.Connector, unprotected func(*policy.Tool) string) (*Report, error) {
	server, err := c.Quietly(ctx)
	if err != nil {
		return nil, err
	}
	active, err := c.Active(ctx, server)
	if err != nil {
		return nil, err
	}
	var state api.Status
	if err := server.Get(ctx, "/v1/status", &state); err != nil {
		return nil, err
	}
	r := &Report{
		Home:       string(c.Home),
		Server:     c.Server,
		Identifier: server.Identity.Identifier().String(),
		Policy:     server.Server.Policy,
		Assurance:  string(policy.Software),
		Holder:     keys.Ring{}.DefaultHolder(),
		Agents:     state.Agents,
		Advice:     append(state.Secrets, state.Code...),
	}
	if address := c.Home.Listening(); c.Server == "" && address != nil {
		r.Server = address.URL
	}
	if server.Login != nil {
		config, err := c.Config()
		if err != nil {
			return nil, err
		}
		if login := config.Logins[r.Identifier]; login != nil {
			r.Login = &Login{Person: login.Person, Expires: login.Expires}
		}
	}
	if caught := c.Caught(); caught != nil {
		r.advise(caught.Detail + ": " + caught.Hint)
	}
	r.advise(connect.Staleness(r.Policy))
	r.addWaiting(state)
	if c.DraftDiffers(active) {
		r.advise("the draft has changes that are not signed: behalf policy diff, then behalf policy sign")
	}
	r.addPolicy(active, unprotected)
	r.addIsolation()
	if r.Server == "" && len(r.Agents) > 0 {
		r.advise("the server is down, and the calls of agents that are still running are denied: behalf serve")
	}
	return r, nil
}

// advise adds a piece of advice, unless it is empty.
func (r *Report) advise(advice string) {
	if advice != "" {
		r.Advice = append(r.Advice, advice)
	}
}

// addWaiting adds what waits for a person.
func (r *Report) addWaiting(state api.Status) {
	if state.Findings > 0 {
		r.advise(text.Count(state.Findings, "finding is", "findings are") + " open: behalf finding list")
	}
	if state.Reviews > 0 {
		agents := text.Count(state.Reviews, "agent has", "agents have")
		r.advise(agents + " lapsed for want of a review, or soon will: behalf agent review")
	}
	if state.Held > 0 {
		r.advise(text.Count(state.Held, "request waits", "requests wait") + " for approval: behalf approval list")
	}
}

func (r *Report) addPolicy(active *policy.Version, unprotected func(*policy.Tool) string) {
	for _, warning := range active.Warnings {
		r.advise(fmt.Sprint(warning))
	}
	for _, tool := range active.Tools.All {
		if !active.Tools.TokenBlind(tool.Name) {
			r.NotBlind = append(r.NotBlind, tool.Name)
		}
		r.advise(unprotected(tool))
		r.advise(revise.OutdatedPreset(active, tool.Name))
	}
}

func (r *Report) addIsolation() {
	err := isolate.Probe()
	r.Isolation = err == nil
	if err != nil {
		remedy := cmp.Or(launch.Remedy(), "docs/isolation.md says what it takes")
		r.advise(fmt.Sprintf("agents cannot be isolated here (%v): %s", err, remedy))
	}
}
