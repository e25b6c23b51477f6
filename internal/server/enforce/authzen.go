package enforce

import (
	"io"
	"net/http"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/protocol"
)

// The routes of OpenID's AuthZEN Authorization API 1.0.
const (
	EvaluationPath = "/access/v1/evaluation"
	AuthZENPath    = "/.well-known/authzen-configuration"
)

// An evaluation describes an HTTP request. It must carry the lease and the proof, or else an enforcer
// could speak for any agent.
type evaluation struct {
	Subject struct {
		Type       string `json:"type"`
		ID         string `json:"id"`
		Properties struct {
			Lease string `json:"lease"`
			DPoP  string `json:"dpop"`
		} `json:"properties"`
	} `json:"subject"`
	Action struct {
		Name string `json:"name"`
	} `json:"action"`
	Resource struct {
		Type string `json:"type"`
		ID   string `json:"id"`
	} `json:"resource"`
	Context struct {
		Headers map[string]string `json:"headers"`
		Body    *string           `json:"body"`
	} `json:"context"`
}

// Evaluate answers an access evaluation. A denial is an answer, and so has the status 200.
func (s *Service) Evaluate(w http.ResponseWriter, r *http.Request) {
	if id := r.Header.Get("X-Request-Id"); id != "" {
		w.Header().Set("X-Request-Id", id)
	}
	e, refusal := s.authenticate(r)
	if refusal != nil {
		w.Header().Set("WWW-Authenticate", `Bearer realm="behalf"`)
		refusal.Write(w)
		return
	}
	q, refusal := readEvaluation(http.MaxBytesReader(w, r.Body, 2*protocol.MaxJudgedBody))
	if refusal != nil {
		refusal.Write(w)
		return
	}

	caller, denial := s.decide(r.Context(), e, q)
	switch {
	case denial == nil:
		writeJSON(w, http.StatusOK, map[string]any{"decision": true, "context": map[string]any{
			"agent":      caller.Agent,
			"identifier": caller.Identifier,
			"person":     caller.Person,
			"chain":      caller.Chain,
			"grant":      caller.Grant,
			"entry":      caller.Entry,
		}})
	case denial.Code == problem.Unavailable:
		denial.Write(w)
	default:
		writeJSON(w, http.StatusOK, map[string]any{"decision": false, "context": denial})
	}
}

func readEvaluation(body io.Reader) (*question, *problem.Problem) {
	var ev evaluation
	b, err := io.ReadAll(body)
	if err == nil {
		err = codec.UnmarshalLoose(b, &ev)
	}
	_, rest, isURL := strings.Cut(ev.Resource.ID, "://")
	complete := ev.Subject.Type == "agent" && ev.Subject.ID != "" && ev.Action.Name != "" &&
		ev.Resource.Type == "url" && isURL
	if err != nil || !complete {
		return nil, problem.New(problem.BadRequest, "an evaluation is JSON of at most 2 MiB, with a subject of "+
			"the type agent, an HTTP method for its action, and a resource of the type url").
			Try("see docs/enforcers.md for an example")
	}

	host, path, _ := strings.Cut(rest, "/")
	q := &question{
		method: ev.Action.Name,
		host:   host,
		uri:    "/" + path,
		header: http.Header{},
		unseen: ev.Context.Body == nil,
		agent:  ev.Subject.ID,
	}
	for name, value := range ev.Context.Headers {
		if httpguts.ValidHeaderFieldName(name) {
			q.header.Add(name, value)
		}
	}
	q.header.Set("Authorization", "DPoP "+ev.Subject.Properties.Lease)
	q.header.Set("Dpop", ev.Subject.Properties.DPoP)
	if !q.unseen {
		q.body = []byte(*ev.Context.Body)
	}
	return q, nil
}

// AuthZENMetadata says where evaluations go.
func (s *Service) AuthZENMetadata(w http.ResponseWriter, _ *http.Request) {
	tools := &s.Authority.Policy().Tools
	if len(tools.Enforcers) == 0 {
		problem.New(problem.NotFound, "the policy names no enforcer").
			Try("an owner can list one under enforcers in %s", policy.ToolsFile).Write(w)
		return
	}
	writeJSON(w, http.StatusOK, map[string]string{
		"policy_decision_point":      tools.Issuer,
		"access_evaluation_endpoint": tools.Issuer + EvaluationPath,
	})
}
