// Package checker asks a guardrail service for its verdict on a request or a reply.
package checker

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"net/url"
	"sync"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/policy"
)

// The results. Only Passed allows anything.
const (
	Passed   = "passed"
	Blocked  = "blocked"
	TimedOut = "timeout"
	Failed   = "failed"
)

// A Question is what a plain checker is sent.
type Question struct {
	On         string `json:"on"` // request or reply
	Constraint string `json:"constraint"`
	Agent      string `json:"agent"`
	Person     string `json:"person"`
	Tool       string `json:"tool"`
	Action     string `json:"action"`
	Resource   string `json:"resource"`
	Text       string `json:"text"`
}

const maxAnswer = 32 << 20 // NeMo sends the text back

// A Client keeps its connections to checkers.
type Client struct {
	// Transport returns one that reaches a URL which the policy names.
	Transport  func(*url.URL) *http.Transport
	transports sync.Map // by URL
}

func (client *Client) transport(u *url.URL) http.RoundTripper {
	kept, ok := client.transports.Load(u.String())
	if !ok {
		kept, _ = client.transports.LoadOrStore(u.String(), client.Transport(u))
	}
	transport, _ := kept.(http.RoundTripper)
	return transport
}

// Ask returns a checker's result, and the name of the rule that it gave, if any.
func (client *Client) Ask(ctx context.Context, c *policy.Checker, secret string, q Question) (result, rule string) {
	ctx, cancel := context.WithTimeout(ctx, c.Timeout)
	defer cancel()
	var answer struct {
		Allow  *bool  `json:"allow"`
		Rule   string `json:"rule"`
		Status string `json:"status"`
		Rail   string `json:"rail"`
	}
	address, question := c.URL, any(q)
	if c.NeMo != "" {
		role, rails := "user", "input"
		if q.On == policy.OnReply {
			role, rails = "assistant", "output"
		}
		// Naming the rails makes a configuration that has none an error, and not a pass.
		address, question = c.URL.JoinPath("/v1/checks"), map[string]any{"model": c.Model, "messages": []map[string]string{{"role": role, "content": q.Text}},
			"guardrails": map[string]any{"config_id": c.NeMo, "rail_types": []string{rails}}}
	}
	switch ok := post(ctx, client.transport(c.URL), address.String(), secret, question, &answer); {
	case !ok && ctx.Err() != nil:
		return TimedOut, ""
	case !ok:
	case c.NeMo == "" && answer.Allow != nil:
		return map[bool]string{true: Passed, false: Blocked}[*answer.Allow], text.Clip(answer.Rule, 100)
	case c.NeMo != "" && answer.Status == "passed":
		return Passed, ""
	case c.NeMo != "" && (answer.Status == "blocked" || answer.Status == "modified"): // what is judged is what is sent
		return Blocked, text.Clip(answer.Rail, 100)
	}
	return Failed, ""
}

func post(ctx context.Context, transport http.RoundTripper, address, secret string, question, answer any) bool {
	body, err := codec.Marshal(question)
	if err != nil {
		return false
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, address, bytes.NewReader(body))
	if err != nil {
		return false
	}
	if req.Header.Set("Content-Type", "application/json"); secret != "" {
		req.Header.Set("Authorization", "Bearer "+secret)
	}
	reply, err := transport.RoundTrip(req)
	if err != nil {
		return false
	}
	defer reply.Body.Close()
	body, err = io.ReadAll(io.LimitReader(reply.Body, maxAnswer))
	return err == nil && reply.StatusCode == http.StatusOK && codec.UnmarshalLoose(body, answer) == nil
}
