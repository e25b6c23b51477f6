package demo

import (
	"cmp"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/behalf-iam/behalf/agent"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// The people besides the owner.
const (
	onCall     = "on-call"
	bookkeeper = "bookkeeper"
	auditor    = "auditor"
)

// A company is a stage with people, a policy that has a history, and agents at work.
// The agents run in this process, so none can outlive it.
type company struct {
	*stage
	running []*agent.Agent
	working sync.WaitGroup
}

func (c *company) populate() error {
	for _, step := range []func() error{c.open, c.addPeople, c.signPolicies, c.startAgents, c.revokeImporter, c.awaitHeld} {
		if err := step(); err != nil {
			return err
		}
	}
	// It is left unsigned, and would deny some of what has been allowed.
	return c.addConstraint("no-contracts")
}

// dismiss ends the agents' runs, once the stage's context has ended their work.
func (c *company) dismiss() {
	c.working.Wait()
	var closing sync.WaitGroup
	for _, a := range c.running {
		closing.Go(func() { _ = a.Close() }) // the server may be gone, and its log is about to be
	}
	closing.Wait()
}

func (c *company) keyOf(name string) string { return filepath.Join(c.dir, name+".key") }

// as runs a command as one of the people.
func (c *company) as(name string, args ...string) error {
	if name != person {
		args = append(args, "--ssh-key", c.keyOf(name))
	}
	_, err := c.behalf("", append(args, "--yes")...)
	return err
}

// extend adds to the end of one of the draft's files.
func (c *company) extend(file string, more []byte) error {
	path := filepath.Join(c.home.Draft(), file)
	content, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	return os.WriteFile(path, append(content, more...), 0o600)
}

func (c *company) addPeople() error {
	var people []byte
	for _, p := range []struct{ name, role string }{{onCall, "engineer"}, {bookkeeper, "finance"}, {auditor, "auditor"}} {
		key, err := signoff.GenerateKey(c.keyOf(p.name))
		if err != nil {
			return err
		}
		people = fmt.Appendf(people, "  %s:\n    roles: [%s]\n    ssh_keys:\n      - %s\n", p.name, p.role, key.Public)
	}
	return c.extend(policy.PeopleFile, people)
}

func (c *company) addConstraint(id string) error {
	constraint, err := policyFiles.ReadFile("company/" + id + ".yaml")
	if err != nil {
		return err
	}
	return c.extend(policy.CatalogFile, constraint)
}

// signPolicies signs two versions after the starter, so that there is a history.
func (c *company) signPolicies() error {
	if err := c.sign("company/matrix.yaml", "company/catalog.yaml", "company/tools.yaml"); err != nil {
		return err
	}
	for _, tool := range []string{"wiki", "tickets", "billing"} {
		if _, err := c.behalf(c.token, "secret", "set", tool+"-token"); err != nil {
			return err
		}
	}
	if err := c.addConstraint("no-cards"); err != nil {
		return err
	}
	return c.sign()
}

func (c *company) startAgents() error {
	for _, j := range jobs() {
		args := []string{"grant", j.agent, "--for", "24h", "--purpose", j.purpose}
		for _, scope := range j.allow {
			args = append(args, "--allow", scope)
		}
		if err := c.as(j.person, args...); err != nil {
			return err
		}
		if j.idle() {
			continue
		}
		a, err := agent.Open(c.ctx, agent.Config{Name: j.agent, Home: string(c.home)})
		if err != nil {
			return fmt.Errorf("starting %s: %w", j.agent, err)
		}
		c.running = append(c.running, a)
		if err := c.work(a, j); err != nil {
			return err
		}
	}
	return nil
}

func (c *company) revokeImporter() error {
	return c.as(onCall, "revoke", importer, "--reason", "the migration is over")
}

// awaitHeld waits until each agent that asks for approval has done so.
func (c *company) awaitHeld() error {
	want := 0
	for _, j := range jobs() {
		if j.held != nil {
			want++
		}
	}
	for {
		var held []api.Approval
		list, err := c.behalf("", "approval", "list", "--json")
		if err = cmp.Or(err, json.Unmarshal([]byte(list), &held)); err != nil || len(held) >= want {
			return err
		}
		c.pause(20 * time.Millisecond)
	}
}
