package conform_test

import (
	"bytes"
	"encoding/json"
	"encoding/xml"
	"errors"
	"strings"
	"testing"
	"time"

	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/dev/testkit/hardware"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/policy/conform"
)

func conforming() policy.Files {
	return policy.Files{
		policy.PeopleFile: []byte(`schema: 1
people:
  ada: {roles: [owner], email: ada@acme.test}
idp: {issuer: "https://idp.test", client_id: behalf}
`),
		policy.MatrixFile: []byte(`schema: 1
owners: [owner]
require_presence: true
classes:
  all:
    actions: ["*:read", "*:credentials"]
    accountable: [owner]
    humans_decide: Everything.
    autonomous: never
    approval: {roles: [owner], quorum: 1}
    min_assurance: hardware_key
    require_presence: yes-for-the-class
    max_grant: 1h
` + hardware.Block(hardware.NewRoot().PEM(), `a: {kind: nitro, agents: ["*"], allow: [{pcr0: "`+strings.Repeat("01", 48)+`"}]}`)),
		policy.CatalogFile: []byte("schema: 1\nconstraints:\n"),
		policy.ToolsFile:   []byte("schema: 1\nissuer: https://id.test\ntools:\n  peer: {kind: agent, host: peer.agent}\n"),
	}
}

func with(file, old, replacement string) policy.Files {
	files := conforming()
	if old == "" {
		files[file] = append(files[file], replacement...)
	} else {
		files[file] = bytes.Replace(files[file], []byte(old), []byte(replacement), 1)
	}
	files[policy.MatrixFile] = bytes.ReplaceAll(files[policy.MatrixFile], []byte("yes-for-the-class"), []byte("true"))
	return files
}

func TestEachGateOnAPolicy(t *testing.T) {
	const all = "D1, D2, D3, D4, D5, D6, D7, D8, HS"
	tool := func(settings string) policy.Files { return with(policy.ToolsFile, "", "  t: {"+settings+"}\n") }
	for name, c := range map[string]struct {
		files      policy.Files
		ockam, idp string
	}{
		"nothing":           {with(policy.ToolsFile, "", ""), "", ""},
		"software keys":     {with(policy.MatrixFile, "hardware_key", "software"), "D1", "D1"},
		"own keys":          {with(policy.MatrixFile, "never", "always"), "D2", "D2"},
		"cookies":           {tool("host: t.test, boundary: inside, credential: {secret: s}, cookies: true"), "D2", "D2"},
		"own login inside":  {tool("host: t.test, boundary: inside, credential: {form: own}"), "D2", "D2"},
		"secret inside":     {tool("host: t.test, boundary: inside, credential: {secret: s}"), "", ""},
		"secret":            {tool("host: t.test, credential: {secret: s}"), "D3", "D3"},
		"client secret":     {tool("host: t.test, credential: {token_url: 'https://t.test/token', client_id: c, secret: s}"), "D3", "D3"},
		"no credential":     {tool("host: t.test"), "D3", "D3"},
		"tunnel":            {tool("kind: tunnel, host: 't.test:22'"), "D3", "D3"},
		"certificate":       {tool("host: t.test, credential: {form: mtls, secret: s}"), "D3", ""},
		"lease":             {tool("host: t.test, credential: {form: jwt, audience: t}"), "D3", ""},
		"lease in clear":    {tool("host: t.test, upstream: 'http://t.test', credential: {form: jwt, audience: t}"), "D3", "D3"},
		"secret on a route": {tool("host: t.test, credential: {form: jwt, audience: t}, routes: [{match: GET /a, credential: {secret: s}}]"), "D3", "D3"},
		"local tool":        {tool("kind: mcp, command: [x]"), "", ""},
		"local, with hosts": {tool("kind: mcp, command: [x], hosts: [t.test]"), "D3", "D3"},
		"some agents":       {with(policy.MatrixFile, `agents: ["*"]`, `agents: ["prod-*"]`), "D4", "D4"},
		"slow rechecks":     {with(policy.MatrixFile, "", "recheck_every: 301s\n"), all, all},
		"quorum":            {with(policy.MatrixFile, "quorum: 1", "quorum: 2"), "D6", "D6"},
		"only the grantor":  {with(policy.MatrixFile, "quorum: 1", "exclude_grantor: true"), "D6", "D6"},
		"idle constraint": {with(policy.CatalogFile, "", `- {id: a, kind: legal, text: No., when: 'input.tool == "gone"',
   examples: {denied: [{tool: gone, action: read}], allowed: [{tool: peer, action: read}]}}`), "D7", "D7"},
		"policy without presence": {with(policy.MatrixFile, "require_presence: true", ""), "HS", "HS"},
		"grant without presence":  {with(policy.MatrixFile, "yes-for-the-class", "false"), "HS", "HS"},
	} {
		for profile, want := range map[conform.Profile]string{conform.Ockam: c.ockam, conform.IdP: c.idp} {
			if r := conform.CheckFiles(Engines(), c.files, profile); r.Failed() != want || r.OK != (want == "") {
				t.Errorf("%s, want %q:\n%s", name, want, Must(r.Format("text", "")))
			}
		}
	}
}

func TestEachGateOnAServer(t *testing.T) {
	p, now := Must(Engines().Check(with(policy.ToolsFile, "", ""))), time.Now()
	for want, change := range map[string]func(*conform.Server){
		"":       func(*conform.Server) {},
		"D1, D4": func(s *conform.Server) { s.Grants[0].Assurance = policy.Software }, // a simulator's evidence
		"D4":     func(s *conform.Server) { s.Grants[0].Evidence = false },            // an owner's word
		"D7":     func(s *conform.Server) { s.Signed = now.Add(-24 * time.Hour) },
		"D8":     func(s *conform.Server) { s.LogFault = errors.New("disk full") },
		"HS":     func(s *conform.Server) { s.Grants[0].Presence = false },
	} {
		s := &conform.Server{Signed: now, Now: now, Presence: true, Grants: []conform.Grant{{Agent: "a", Presence: true, Assurance: policy.HardwareKey, Evidence: true}}}
		if change(s); conform.Check(p, "", s).Failed() != want {
			t.Errorf("want %q, got %q", want, conform.Check(p, "", s).Failed())
		}
	}
	if p.IdP = nil; conform.Check(p, conform.IdP, nil).Failed() != "D5" {
		t.Error("the IdP's profile passes with no IdP")
	}
}

func TestFormats(t *testing.T) {
	r := conform.CheckFiles(Engines(), with(policy.ToolsFile, "", "  t: {host: t.test}\n"), "")
	r.Fail(conform.Finding{Requirement: conform.Provenance, Cause: "<b>\x1b[2J[x](y)"})
	var junit struct {
		Failures int      `xml:"failures,attr"`
		Texts    []string `xml:"testcase>failure"`
	}
	if Check(xml.Unmarshal(Must(r.Format("junit", "")), &junit)); junit.Failures != 2 || !strings.Contains(junit.Texts[0], "tools.yaml:5: the tool t") {
		t.Errorf("got %+v", junit)
	}
	if sarif := string(Must(r.Format("sarif", "my policy"))); !json.Valid([]byte(sarif)) || strings.Contains(sarif, "[x]") ||
		!strings.Contains(sarif, `{"artifactLocation":{"uri":"my%20policy/tools.yaml"},"region":{"startLine":5}}`) {
		t.Errorf("got %s", sarif)
	}
	if bytes.ContainsRune(Must(r.Format("text", "")), 0x1b) {
		t.Error("a control character reaches the terminal")
	}
}

func TestAWildcardThatMintsCredentialsFailsD2(t *testing.T) {
	files := with(policy.ToolsFile, "", "  forge: {host: forge.test, boundary: inside, routes: [{match: POST /keys, action: credentials}]}\n")
	files[policy.MatrixFile] = []byte(strings.NewReplacer(`"*:credentials"`, `"forge:*"`, "autonomous: never", "autonomous: always", "    approval: {roles: [owner], quorum: 1}\n", "").Replace(string(files[policy.MatrixFile])))
	if r := conform.CheckFiles(Engines(), files, conform.Ockam); r.Failed() != "D2" {
		t.Error(string(Must(r.Format("text", ""))))
	}
}
