package server

import (
	"net/http"
	"strings"

	"github.com/behalf-iam/behalf/internal/authority"
	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// readDraft reads the files that a call's sign-off names by their hash.
func readDraft(w http.ResponseWriter, r *http.Request) (policy.Files, error) {
	body, err := readBody[api.SignedPolicy](w, r, maxPolicyBody)
	if err != nil {
		return nil, err
	}
	if codec.Hash(policy.Files(body.Files).Sums()) != r.URL.Query().Get("draft") {
		return nil, problem.New(problem.Unauthenticated, "the sign-off is for another draft").Try("sign this one")
	}
	return body.Files, nil
}

// measureCode hashes the code of a draft's local tool, for an owner to sign.
func (s *Server) measureCode(w http.ResponseWriter, r *http.Request, who *authority.Reader) (any, error) {
	if refusal := s.authority.OnlyOwners(who, "have a local tool's code measured"); refusal != nil {
		return nil, refusal
	}

	files, err := readDraft(w, r)
	if err != nil {
		return nil, err
	}
	draft, err := s.config.Engines.Read(files)
	if err != nil {
		return nil, problem.New(problem.BadRequest, "the draft has mistakes").Try("behalf policy check names them")
	}
	tool := draft.Tools.Named(r.URL.Query().Get("tool"))
	if tool == nil || tool.Command == nil {
		return nil, problem.New(problem.NotFound, "the draft has no such local tool").Try("name one that has a command")
	}

	if err := s.code.Prune(s.authority.Policy().Policy); err != nil {
		s.config.Log.Warn("could not remove old copies of tools' code", "error", err)
	}
	code, err := s.code.Measure(tool)
	if err != nil {
		return nil, problem.New(problem.BadRequest, "%v", err).
			Try("check the command and paths of %s, on the server's machine", tool.Name)
	}
	code.Changed = s.code.Differences(tool.Code.Hashes, code.Hashes)
	return code, nil
}

// status returns the server's status. An owner also hears of local tools whose files have changed.
// Nobody else may have the server read those files.
func (s *Server) status(_ http.ResponseWriter, _ *http.Request, who *authority.Reader) (any, error) {
	status, err := s.authority.Status(who)
	if err != nil || s.authority.OnlyOwners(who, "") != nil {
		return status, err
	}
	for _, tool := range s.authority.Policy().Tools.All {
		if tool.Code.Program == "" {
			continue
		}
		if changed := s.code.Changed(tool); len(changed) > 0 {
			notice := "the code of " + tool.Name + " has changed since it was signed, in " +
				strings.Join(changed, " and ") +
				", and the change does not run; once you have read it: behalf tool accept " + tool.Name
			status.Code = append(status.Code, notice)
		}
	}
	return status, nil
}
