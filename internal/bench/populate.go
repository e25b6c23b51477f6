package main

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/behalf-iam/behalf/agent"
	"github.com/behalf-iam/behalf/internal/api"
	behalf "github.com/behalf-iam/behalf/internal/client"
	"github.com/behalf-iam/behalf/internal/grant"
	"github.com/behalf-iam/behalf/internal/keys"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/scope"
	"github.com/behalf-iam/behalf/internal/signoff"
	"github.com/behalf-iam/behalf/ockam"
)

// This file gives a home what the console has to show.

const (
	member    = "member" // neither an owner nor an auditor
	heldAgent = "cleaner"
)

func agentName(i int) string { return fmt.Sprintf("agent-%05d", i) }

// edit replaces old throughout one of the draft's files.
func (b *bench) edit(file, old, replacement string) {
	path := filepath.Join(b.home().Draft(), file)
	content := must(os.ReadFile(path))
	if !bytes.Contains(content, []byte(old)) {
		panic(file + " does not hold " + old)
	}
	check(os.WriteFile(path, bytes.ReplaceAll(content, []byte(old), []byte(replacement)), 0o600))
}

// addMember signs a policy in which the member may grant and approve, and a request stays held for hours.
func (b *bench) addMember() {
	key := must(signoff.GenerateKey(b.key(member)))
	b.edit(policy.PeopleFile, "\npeople:\n", fmt.Sprintf("\npeople:\n  %s: {roles: [developer], ssh_keys: [%s]}\n", member, key.Public))
	b.edit(policy.MatrixFile, "accountable: [owner]", "accountable: [owner, developer]")
	b.edit(policy.MatrixFile, "{roles: [owner], quorum: 1, timeout: 5m}", "{roles: [owner, developer], timeout: 8h}")
	b.edit(policy.RelationsFile, "tuples:\n", "tuples:\n  - {user: \"role:developer#member\", relation: user, object: \"tool:api\"}\n")
	b.do("", "policy", "sign", "--yes")
}

// changeDraft forbids, unsigned, the paths of some of the load's connections.
func (b *bench) changeDraft() {
	b.edit(policy.CatalogFile, "constraints:\n", `constraints:
  - id: closed-shelf
    kind: mission
    text: Some documents are closed.
    when: startswith(input.resource, "/docs/1")
    examples:
      denied: [{tool: api, action: read, resource: /docs/1}]
      allowed: [{tool: api, action: read, resource: /docs/2}]
`)
}

// connect returns a client of the API that signs as a person.
func (b *bench) connect(person string) *behalf.Client {
	c := must(behalf.New(context.Background(), b.home().Listening().URL, &http.Transport{}))
	c.Signer = &signoff.Signer{Key: must(signoff.FindKey(b.key(person)))}
	return c
}

// enrol gives n new agents a standing grant each, from the member and the owner by
// turns. It returns the result for the first, which is the member's.
func (b *bench) enrol(n int) *api.Result {
	const workers = 16 // so that they share commits
	people, results := []string{member, owner}, make([]*api.Result, n)
	allow := scope.Set{must(scope.Parse("api:read /docs/**"))}
	var wg sync.WaitGroup
	for w := range workers {
		c := b.connect(people[w%len(people)])
		wg.Go(func() {
			for i := w; i < n; i += workers {
				_, key, err := ed25519.GenerateKey(nil)
				check(err)
				now := time.Now().UTC().Truncate(time.Second)
				id := must(ockam.NewIdentity(key, now))
				terms := grant.Terms{Agent: agentName(i), Identifier: id.Identifier(), Scope: allow, Expires: now.Add(8 * time.Hour)}
				results[i] = must(c.Change(context.Background(), terms, api.Enrolment{History: keys.FormatHistory(id.History())}))
			}
		})
	}
	wg.Wait()
	return results[0]
}

// hold has an agent of the member's make a request that waits for approval until it is withdrawn.
func (b *bench) hold() (held api.Approval, withdraw func()) {
	b.do("", "grant", heldAgent, "--allow", "api:delete /docs/**", "--for", "8h", "--yes", "--ssh-key", b.key(member))
	ctx, cancel := context.WithCancel(context.Background())
	a := must(agent.Open(ctx, agent.Config{Name: heldAgent, Home: string(b.home())}))
	ended := make(chan string, 1)
	go func() {
		resp, err := a.RoundTrip(must(http.NewRequestWithContext(ctx, http.MethodDelete, "https://api.test/docs/old", nil)))
		if err != nil {
			ended <- err.Error()
			return
		}
		resp.Body.Close()
		ended <- resp.Status
	}()
	var open []api.Approval
	for c := b.connect(member); len(open) == 0; {
		select {
		case outcome := <-ended:
			panic("the request was not held: " + outcome)
		case <-time.After(10 * time.Millisecond):
			check(c.Get(ctx, "/v1/approvals", &open))
		}
	}
	return open[0], func() {
		cancel()
		check(a.Close())
	}
}
