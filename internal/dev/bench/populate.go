package main

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"time"

	"github.com/behalf-iam/behalf/agent"
	"github.com/behalf-iam/behalf/internal/base/scope"
	behalf "github.com/behalf-iam/behalf/internal/client"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/ockam"
)

// This file gives a home its agents, and what the console has to show.

const (
	member    = "member" // neither an owner nor an auditor
	heldAgent = "cleaner"
	enrollers = 16 // at once, so that they share commits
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
func (b *bench) connect(person string) *behalf.Client { return connect(b.server.url, b.key(person)) }

func connect(url, keyFile string) *behalf.Client {
	c := must(behalf.New(context.Background(), url, &http.Transport{MaxIdleConnsPerHost: enrollers}))
	c.Signer = &signoff.Signer{Key: must(signoff.FindKey(keyFile))}
	return c
}

// A recruit is an enrolled agent, with all that another process needs to run it.
type recruit struct {
	Name     string
	Key      ed25519.PrivateKey
	Created  time.Time
	Enrolled *api.Result
	Channel  string // the address of its node
}

// identity is the same each time, since an Ed25519 signature is.
func (r *recruit) identity() *ockam.Identity { return must(ockam.NewIdentity(r.Key, r.Created)) }

// enrol gives n new agents a standing grant each, from the people by turns.
func (b *bench) enrol(n int, people ...string) []recruit {
	var clients []*behalf.Client
	for _, person := range people {
		clients = append(clients, b.connect(person))
	}
	recruits, allow := make([]recruit, n), scope.Set{must(scope.Parse("api:read /docs/**"))}
	parallel(enrollers, n, func(i int) {
		_, key, err := ed25519.GenerateKey(nil)
		check(err)
		r := recruit{Name: agentName(i), Key: key, Created: time.Now().UTC().Truncate(time.Second), Channel: b.server.channel}
		id := r.identity()
		terms := grant.Terms{Agent: r.Name, Identifier: id.Identifier(), Scope: allow, Expires: r.Created.Add(8 * time.Hour)}
		r.Enrolled = must(clients[i%len(clients)].Change(context.Background(), terms, api.Enrolment{History: keys.FormatHistory(id.History())}))
		recruits[i] = r
	})
	return recruits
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
