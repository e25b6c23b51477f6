// Package demo tells behalf's story by running its real commands, and checks that
// each step went as it is told. That is [Run]; [Console] keeps a small company at
// work instead, for a person to explore in the browser.
package demo

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/log/ledger"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

const (
	person    = "you"
	agentName = "summarizer"
	allowed   = "wiki:read /docs/**"
	removable = "wiki:delete /drafts/*"
	narrower  = "wiki:read /docs/roadmap"
	wiki      = "https://wiki.example"
)

type story struct {
	*stage
	out   io.Writer
	agent *puppet
}

// Run tells the story on out. It returns an error if any step goes otherwise.
func Run(ctx context.Context, out io.Writer) error {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Minute)
	defer cancel()
	stage, err := newStage(ctx)
	if err != nil {
		return err
	}
	defer stage.close()
	if err := stage.setUp(); err != nil {
		return fmt.Errorf("setting up: %w", err)
	}
	s := &story{stage: stage, out: out}
	for i, step := range []struct {
		title string
		tell  func() error
	}{
		{"You sign a grant, and an unmodified agent starts", s.grant},
		{"It calls a tool, and never holds the tool's token", s.call},
		{"It cannot go beyond the grant, or against the catalog", s.denials},
		{"It starts a sub-agent, with less, and asks nobody", s.delegate},
		{"What the matrix leaves to people waits for you", s.approve},
		{"You revoke it, and its next call is denied", s.revoke},
		{"Anyone with the log's key can check what happened, offline", s.audit},
	} {
		if i > 0 {
			fmt.Fprintln(out)
		}
		fmt.Fprintf(out, "%d. %s\n", i+1, step.title)
		if err := step.tell(); err != nil {
			return fmt.Errorf("step %d went otherwise: %w", i+1, err)
		}
	}
	return nil
}

func (s *story) print(format string, a ...any) {
	for line := range strings.SplitSeq(fmt.Sprintf(format, a...), "\n") {
		fmt.Fprintln(s.out, "  ", text.Escape(strings.TrimPrefix(line, "behalf: ")))
	}
}

func (s *story) grant() (err error) {
	s.print("$ behalf run --agent %s --allow '%s' --allow '%s' -- ...", agentName, allowed, removable)
	if s.agent, err = s.run("--agent", agentName, "--allow", allowed, "--allow", removable); err != nil {
		return err
	}
	if _, err := s.agent.do(errand{}); err != nil {
		return err
	}
	s.print("%s", s.agent.output())
	return nil
}

// get has the agent make a call, and checks that it is denied with code, or
// allowed if code is empty.
func (s *story) get(path string, code problem.Code) (string, error) {
	return s.send(errand{Method: http.MethodGet}, path, code)
}

func (s *story) send(e errand, path string, code problem.Code) (string, error) {
	before, call := s.apiCalls.Load(), e.Method+" "+path
	e.URL = wiki + path
	r, err := s.agent.do(e)
	if err != nil {
		return "", err
	}
	if r.Said != "" {
		s.print("%s", r.Said)
	}
	reached := s.apiCalls.Load() > before
	if code == "" {
		if s.print("%-19s %d  %s", call, r.Status, r.Body); r.Status != http.StatusOK || !reached {
			return "", errors.New("the call did not reach the tool with its token")
		}
		return r.Body, nil
	}
	var p problem.Problem
	if json.Unmarshal([]byte(r.Body), &p) != nil || p.Code != code || reached {
		return "", fmt.Errorf("expected %s, and got %d %s", code, r.Status, r.Body)
	}
	s.print("%-19s %d  %s\n%25s%s", call, r.Status, p.Code, "", p.Detail)
	return r.Body, nil
}

func (s *story) call() error {
	if _, err := s.get("/docs/roadmap", ""); err != nil {
		return err
	}
	echo, err := s.get("/docs/debug", "")
	if err != nil {
		return err
	}
	r, err := s.agent.do(errand{})
	if err != nil {
		return err
	}
	if len(r.Env) == 0 || slices.ContainsFunc(append(r.Env, echo), func(v string) bool { return strings.Contains(v, s.token) }) {
		return errors.New("the agent has the token")
	}
	s.print("the tool got its token %d times; the agent's %d variables do not hold it", s.apiCalls.Load(), len(r.Env))
	return nil
}

func (s *story) denials() error {
	if _, err := s.get("/admin/keys", problem.OutOfScope); err != nil {
		return err
	}
	_, err := s.get("/docs/salaries", problem.Constraint)
	return err
}

func (s *story) delegate() error {
	s.print("(inside) $ behalf run --agent checker --allow '%s' -- ...", narrower)
	e := errand{Method: http.MethodGet, Delegate: []string{"--agent", "checker", "--allow", narrower}}
	if _, err := s.send(e, "/docs/roadmap", ""); err != nil {
		return err
	}
	e.Quiet = true
	_, err := s.send(e, "/docs/debug", problem.OutOfScope)
	return err
}

func (s *story) approve() error {
	before := s.apiCalls.Load()
	if err := s.agent.give(errand{Method: http.MethodDelete, URL: wiki + "/drafts/7"}); err != nil {
		return err
	}
	var held []api.Approval
	for len(held) == 0 {
		list, err := s.behalf("", "approval", "list", "--json")
		if err = cmp.Or(err, json.Unmarshal([]byte(list), &held)); err != nil {
			return err
		}
	}
	if s.apiCalls.Load() > before {
		return errors.New("the call reached the tool before it was approved")
	}
	s.print("$ behalf approve %s", held[0].ID)
	shown, err := s.behalf("", "approve", held[0].ID, "--yes")
	if err != nil {
		return err
	}
	s.print("%s", shown)
	r, err := s.agent.result()
	if err != nil || r.Status != http.StatusOK {
		return cmp.Or(err, errors.New("the approved call got "+r.Body))
	}
	s.print("%-19s %d  %s", "DELETE /drafts/7", r.Status, r.Body)
	return nil
}

func (s *story) revoke() error {
	s.print("$ behalf revoke %s", agentName)
	if _, err := s.behalf("", "revoke", agentName); err != nil {
		return err
	}
	if _, err := s.get("/docs/roadmap", problem.Inadmissible); err != nil {
		return err
	}
	return s.agent.finish()
}

func (s *story) audit() error {
	export := filepath.Join(s.dir, "audit")
	if _, err := s.behalf("", "log", "export", export); err != nil {
		return err
	}
	key, err := s.behalf("", "log", "key")
	if err != nil {
		return err
	}
	s.print("$ behalf log verify audit --key KEY")
	verified, err := s.behalf("", "log", "verify", export, "--key", key)
	if err != nil {
		return err
	}
	s.print("%s", verified)

	path := filepath.Join(export, ledger.EntriesFile)
	entries, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	if err := os.WriteFile(path, bytes.Replace(entries, []byte(entry.RequestDenied), []byte(entry.RequestAllowed), 1), 0o600); err != nil {
		return err
	}
	s.print("and again, after turning one denial in the copy into an allowed call:")
	refusal, err := s.behalf("", "log", "verify", export, "--key", key)
	if err == nil || !strings.Contains(refusal, "was changed") {
		return errors.New("the tampered copy was not caught: " + refusal)
	}
	s.print("%s", refusal)
	return nil
}
