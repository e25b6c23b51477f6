package state_test

import (
	"crypto/ed25519"
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
	"golang.org/x/crypto/ssh"

	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/policy"
)

// This file has the policy with which every test starts. A test changes that policy with [world.amend].

const peopleYAML = `
schema: 1
people:
  olga: {roles: [owner], ssh_keys: [%q]}
  ada:  {roles: [staff], ssh_keys: [%q]}
  bob:  {roles: [staff, finance], ssh_keys: [%q]}
  cleo: {roles: [finance], ssh_keys: [%q]}
  dan:  {roles: [finance], ssh_keys: [%q]}
  eve:  {roles: [director], ssh_keys: [%q]}
`

// people returns their names in the order of peopleYAML.
func people() []string { return []string{"olga", "ada", "bob", "cleo", "dan", "eve"} }

const toolsYAML = `
schema: 1
tools:
  wiki:   {host: wiki.example}
  crm:    {host: crm.example, labels: [private]}
  mail:   {host: mail.example, labels: [outbound]}
  helper: {host: helper.example, kind: agent}
  bank:
    host: bank.example
    credential: {secret: bank-token}
    routes: [{match: POST /payments/*, action: pay}]
`

// No class holds wiki:delete.
const matrixYAML = `
schema: 1
owners: [owner]
recheck_every: 5m
classes:
  reading:
    actions: ["wiki:read", "crm:read", "bank:read", "helper:*"]
    accountable: [staff]
    humans_decide: what may be read
    autonomous: always
    max_grant: 8h
    max_depth: 2
  writing:
    actions: ["wiki:write", "mail:write"]
    accountable: [staff]
    humans_decide: what may be written
    autonomous: always
    max_grant: 8h
    max_depth: 2
  payments:
    actions: ["bank:pay"]
    accountable: [staff]
    humans_decide: each payment
    autonomous: never
    max_grant: 8h
    max_depth: 2
    approval: {roles: [finance], quorum: 2, timeout: 4m}
`

const catalogYAML = `
schema: 1
watch:
  canary: {variable: BACKUP_ADMIN_TOKEN, response: approval}
constraints:
  - id: no-leaks
    kind: legal
    text: Private data stays here.
    when: '` + leakRule + `'
    examples:
      denied: [{tool: mail, action: write, labels: [outbound], touched: [private]}]
      allowed: [{tool: mail, action: write, labels: [outbound]}]
`

// Requests that the tests often make.
const (
	readWiki   = "GET wiki.example/pages/1"
	writeWiki  = "POST wiki.example/pages/1"
	deleteWiki = "DELETE wiki.example/pages/1"
	readCRM    = "GET crm.example/customers"
	sendMail   = "POST mail.example/send"
	callHelper = "POST helper.example/tasks"
	readBank   = "GET bank.example/balance"
	pay        = "POST bank.example/payments/1"
	payAnother = "POST bank.example/payments/2"
)

func firstPolicy() policy.Files {
	var keys []any
	for _, name := range people() {
		key, _ := ssh.NewPublicKey(keyOf(name).Public()) // it takes any Ed25519 key
		keys = append(keys, signoff.FormatSSHKey(key))
	}
	return policy.Files{
		policy.PeopleFile:  fmt.Appendf(nil, peopleYAML, keys...),
		policy.ToolsFile:   []byte(toolsYAML),
		policy.MatrixFile:  []byte(matrixYAML),
		policy.CatalogFile: []byte(catalogYAML),
	}
}

// keyOf returns the same key for the same name, so that a history can be repeated.
func keyOf(name string) ed25519.PrivateKey {
	seed := sha256.Sum256([]byte(name))
	return ed25519.NewKeyFromSeed(seed[:])
}

// edited returns the active policy with one value set. The path starts with the name of a file, as in
// matrix.classes.writing.max_grant. The value is YAML, and an empty value removes the key.
func (w *world) edited(path, value string) policy.Files {
	keys := strings.Split(path, ".")
	file, last := keys[0]+".yaml", keys[len(keys)-1]
	files := maps.Clone(w.state.Policy().Files)

	var document map[string]any
	var parsed any
	w.check(yaml.Unmarshal(files[file], &document))
	w.check(yaml.Unmarshal([]byte(value), &parsed))
	parent := document
	for _, key := range keys[1 : len(keys)-1] {
		parent = parent[key].(map[string]any)
	}
	parent[last] = parsed
	if value == "" {
		delete(parent, last)
	}

	var err error
	files[file], err = yaml.Marshal(document)
	w.check(err)
	return files
}

const leakRule = "input.touched.private; input.labels.outbound"

// leakEngine stands in for OPA. The only rule that it knows is leakRule.
type leakEngine struct{}

func (e leakEngine) Compile(sources []policy.RuleSource) (policy.Program, []policy.RuleReport) {
	if len(sources) != 1 || sources[0].Text != leakRule {
		sources[0].Fail(1, "these tests have no engine for Rego")
	}
	return e, []policy.RuleReport{{Compiled: true, Fields: []string{"touched", "labels"}}}
}

func (leakEngine) Holds(_ int, in *policy.Input, _ map[string]any) (bool, error) {
	return slices.Contains(in.Touched.Names(), "private") && slices.Contains(in.Labels.Names(), "outbound"), nil
}

func (e leakEngine) Select(in *policy.Input) ([]int, error) {
	if holds, err := e.Holds(0, in, nil); !holds {
		return nil, err
	}
	return []int{0}, nil
}

func engines() policy.Engines { return policy.Engines{Rules: leakEngine{}} }
