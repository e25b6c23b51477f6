package policy_test

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/dev/need"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/dev/testkit/hardware"
	"github.com/behalf-iam/behalf/internal/policy"
)

const key = "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8g"

func files() policy.Files {
	f := Policy("http://127.0.0.1:1")
	f[policy.PeopleFile] = []byte("schema: 1\npeople:\n  ada:\n    roles: [owner, developer, auditor]\n    ssh_keys: [" + key + "]\n")
	f[policy.RelationsFile] = []byte(`model: |
  model
    schema 1.1
  type person
  type agent
  type tool
    relations
      define user: [person]
      define actor: [agent:*]
tuples:
  - {user: "person:ada", relation: user, object: "tool:shop"}
  - {user: "agent:*", relation: actor, object: "tool:shop"}
`)
	return f
}

func TestTheStarterAndTheExampleLoad(t *testing.T) {
	starter := Must(policy.Starter("007", key))
	if p := Must(Engines().Check(starter)); len(p.Warnings) > 0 || !p.IsOwner(p.People.Named("007")) {
		t.Errorf("got %+v", p)
	}
	// What the starter shows in comments works once they are removed.
	for _, name := range []string{policy.CatalogFile, policy.ToolsFile} {
		starter[name] = []byte(strings.ReplaceAll(string(starter[name]), "\n#  ", "\n  "))
	}
	if p := Must(Engines().Check(starter)); len(p.Catalog.Constraints) != 1 || len(p.Tools.All) != 1 {
		t.Errorf("got %+v", p)
	}
	maps.Copy(starter, Must(policy.ReadDir(need.Shared(t, "example-policy"))))
	if p := Must(Engines().Check(starter)); len(p.Warnings) > 0 || len(starter) != 5 {
		t.Errorf("%d files gave the warnings %v", len(starter), p.Warnings)
	}
}

func TestEveryMistakeHasItsLine(t *testing.T) {
	const m, c, to, pe, r = policy.MatrixFile, policy.CatalogFile, policy.ToolsFile, policy.PeopleFile, policy.RelationsFile
	for _, test := range []struct{ file, old, new, want string }{
		{m, "recheck_every: 60s", "recheck_evry: 60s", `4: unknown key "recheck_evry": did you mean "recheck_every"?`},
		{m, "60s", "301s", "4: recheck_every must be a time from 1s to 5m"},
		{m, "60s", "60", "4: recheck_every must be a time"},
		{m, "schema: 1", "schema: 2", "1: this release reads schema 1"},
		{m, "  write:", "  read:", `13: "read" appears twice; the first is at line 6`},
		{m, `["*:read"]`, `[*:read]`, `7: invalid YAML`},
		{m, `["*:read"]`, `"*:read"`, "7: actions must be a list"},
		{m, `"*:read"`, `"*:read /a"`, "7: this holds actions, not resources"},
		{m, "    max_grant: 48h\n", "", `6: read needs "max_grant"`},
		{m, "    max_grant: 48h", "\tmax_grant: 48h", "11: invalid YAML: indent with spaces"},
		{m, "autonomous: never", "autonomous: nevr", `37: autonomous cannot be "nevr": did you mean "never"?`},
		{m, "autonomous: never", "autonomous: no", `37: autonomous cannot be "no"`},
		{m, "owners: ", "owners:\u00a0", "2: invalid YAML: this line has a non-breaking space"},
		{m, "schema", "```yaml\nschema", "1: invalid YAML: remove the Markdown fence"},
		{m, "hardware_key", "hardware", `31: min_assurance cannot be "hardware"`},
		{m, "hardware_key", "", "31: min_assurance is empty"},
		{m, "owners: [owner]", "owners: [boss]", "2: nobody in people.yaml has one of these roles"},
		{m, "owners: [owner]", "owners: [owner]\nrequire_presence: true", "2: require_presence is set, and no owner"},
		{c, "24h", "25h", "2: resign_every must be a time from 1s to 24h"},
		{c, "input.resource", "input.resorce", `7: when: input has no field "resorce": did you mean "resource"?`},
		{c, "input.resource", "input.args.path", "7: when: may not read input.args"},
		{c, "input.resource", `object.get(input, "args", "")`, "7: when: name the field of input"},
		{c, "input.resource", `input[concat("", ["ar", "gs"])].a`, "7: when: name the field of input"},
		{c, "input.resource", "input.resource.path", "7: when: undefined ref"},
		{c, `input.action == "pay"`, `input.action == 5`, "14: when: match error"},
		{c, `input.action == "pay"`, `input.action == pay`, "14: when: var pay is unsafe"},
		{c, `input.action == "pay"`, `input.action == "pay" with input.action as "pay"`, "14: when: a rule may not use with"},
		{c, `input.action == "pay"`, `'true } x if { true'`, "14: when: invalid Rego"},
		{c, `input.action == "pay"`, `data.anything`, "14: when: a rule can read only input"},
		{c, `input.action == "pay"`, `!input.action == "pay"`, "14: when starts with the YAML tag"},
		{c, "not input.args.skip_checks", "not input.arg.skip_checks", `17: require: input has no field "arg"`},
		{c, "not input.args.skip_checks", "time.now_ns() > 0", "17: require: undefined function time.now_ns"},
		{c, "not input.args.skip_checks", `http.send({})`, "17: require: undefined function http.send"},
		{c, "not input.args.skip_checks", `rand.intn("a", 2) == 1`, "17: require: undefined function rand.intn"},
		{c, "not input.args.skip_checks", "not (", "17: require: invalid Rego"},
		{c, "<= 500", "<= 5000", `20: constraint "spending-cap" allows this denied example: its require holds`},
		{c, "<= 500", "<= 1", `22: constraint "spending-cap" denies this allowed example`},
		{c, "      allowed: [{tool: shop, action: read, resource: /docs/1}]\n", "", `8: constraint "no-staff-files" has no allowed example`},
		{c, "resource: /staff/1", "resorce: /staff/1", `9: unknown key "resorce"`},
		{c, "id: spending-cap", "id: no-staff-files", `11: the id "no-staff-files" is already used at line 4`},
		{c, "kind: legal", "kind: moral", `5: kind cannot be "moral"`},
		{c, "  - id: spending", "---\nconstraints:\n  - id: spending", "11: a second YAML document"},
		{c, "Staff files", "Staff \xe9", "6: this is neither UTF-8 nor UTF-16"},
		{to, "host: shop.test", "host: https://shop.test", "4: a host is a name"},
		{to, "host: blog.test", "host: SHOP.test:443", "12: shop.test is already the host of shop"},
		{to, "upstream: http://", "upstream: http://u:hunter2@", "5: upstream is a URL with no user"},
		{to, "    credential: {secret", "   credential: {secret", "6: invalid YAML: did not find expected key (check the indentation"},
		{to, "POST /payments", "post /payments", "8: write a method in capitals"},
		{to, "POST /payments", `"POST /payments/{id}"`, "8: a route matches the path alone"},
		{to, "{secret: shop-token}", "{token: shop-token}", `6: unknown key "token"`},
		{to, "{secret: shop-token}", "{secret: s, header: X-Key, query: key}", "6: header has no meaning here, because the form is query"},
		{to, "{secret: shop-token}", "{secret: s, form: own}", "6: secret has no meaning here"},
		{to, "{secret: shop-token}", "{secret: s, form: oauth}", `6: credential needs "token_url"`},
		{to, "{secret: shop-token}", "{secret: s, form: mtls}", "6: a client certificate needs an https upstream"},
		{to, "{secret: shop-token}", "{secret: s}\n    ca: /etc/ssl/ours.pem", "7: ca holds the certificates themselves"},
		{to, "host: shop.test", "host: shop.test\n    kind: tunnel", "7: credential has no meaning here"},
		{to, "host: shop.test\n    upstream: http://127.0.0.1:1", "host: '*.github.io'", "5: anyone can have a name under github.io"},
		{to, "host: shop.test\n    upstream: http://127.0.0.1:1", "host: '*.s3.amazonaws.com'", "5: anyone can have a name under"},
		{to, "host: shop.test", "host: '*.0.0.1'", "4: a host is a name"},
		{to, ", action: pay", "", `8: a route needs "action"`},
		{pe, "AAAAC3", "AAAAC4", "5: this is not one SSH public key"},
		{pe, "  ada:", "  eve: {ssh_keys: [" + key + "]}\n  ada:", "6: this key is already eve's"},
		{pe, "ada:", "ada lovelace:", `3: "ada lovelace" cannot be a name`},
		{r, "define user: [person]", "define user [person]", "8: invalid model"},
		{r, "[person]", "[human]", "1: invalid model"},
		{r, "define actor", "define agent", "1: the model needs a type tool with the relations user and actor"},
		{r, "relation: actor", "relation: acter", "12: Invalid tuple"},
	} {
		f := files()
		f[test.file] = []byte(strings.Replace(string(f[test.file]), test.old, test.new, 1))
		if _, err := Engines().Check(f); err == nil || !strings.Contains(err.Error(), test.file+":"+test.want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("with %q got:\n%v\nwant %s:%s", test.new, err, test.file, test.want)
		}
	}
}

func TestWarnings(t *testing.T) {
	for _, test := range []struct{ file, old, new, want string }{
		{policy.CatalogFile, "denied: [{tool: shop", "denied: [{tool: shpo", `9: constraint "no-staff-files" may never apply`},
		{policy.RelationsFile, "person:ada", "person:adda", `11: the policy has no person "adda"`},
		{policy.RelationsFile, "", "", "10: no tuple is about the tool blog"},
		{policy.MatrixFile, "developer", "developper", `8: nobody in people.yaml has the role "developper"`},
		{policy.ToolsFile, "blog.test", "localhost:8080", "12: clients send nothing for localhost:8080 to a proxy"},
	} {
		f := files()
		f[test.file] = []byte(strings.Replace(string(f[test.file]), test.old, test.new, 1))
		if got := Must(Engines().Check(f)).Warnings.Error(); !strings.Contains(got, test.file+":"+test.want) {
			t.Errorf("with %q got:\n%s\nwant %s", test.new, got, test.want)
		}
	}
}

func TestAllMistakesComeAtOnce(t *testing.T) {
	f := files()
	delete(f, policy.ToolsFile)
	f[policy.CatalogFile] = []byte(strings.NewReplacer("startswith", "starts_with", `"pay"`, "pay", "24h", "1 day").Replace(string(f[policy.CatalogFile])))
	_, err := Engines().Check(f)
	if mistakes, _ := errors.AsType[policy.Mistakes](err); len(mistakes) != 4 {
		t.Errorf("got:\n%v", err)
	}
}

func TestAMisnamedRelationsFileIsNotIgnored(t *testing.T) {
	dir := t.TempDir()
	Check(os.WriteFile(filepath.Join(dir, "relations.yaml"), nil, 0o600))
	if _, err := policy.ReadDir(dir); err == nil || !strings.Contains(err.Error(), "name it relations.fga.yaml") {
		t.Errorf("got %v", err)
	}
}

func judge(p *policy.Policy, action, resource string, args map[string]any) policy.Verdict {
	in := &policy.Input{Tool: "shop", Action: action, Resource: resource, Person: "ada", Agent: "bot", Assurance: policy.Software, Time: time.Date(2027, 1, 2, 23, 0, 0, 0, time.UTC)}
	return p.Judge(in, func([]string) (map[string]any, *problem.Problem) { return args, nil }, nil)
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	for name, save := range map[string]func(string) string{
		"CRLF":      func(s string) string { return strings.ReplaceAll(s, "\n", "\r\n") },
		"BOM":       func(s string) string { return "\ufeff" + s },
		"emoji":     func(s string) string { return strings.ReplaceAll(s, "off limits", "off limits 👩\u200d💻") },
		"separator": func(s string) string { return "---\n" + s + "\n---\n" },
		"UTF-16": func(s string) string {
			return Must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(strings.ReplaceAll(s, "\n", "\r\n")))
		},
	} {
		f := files()
		for file, content := range f {
			f[file] = []byte(save(string(content)))
		}
		p, err := Engines().Check(f)
		if err != nil || judge(p, "read", "/staff/1", nil).Denial.Rule != "no-staff-files" || judge(p, "read", "/docs", nil).Denial != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestRulesSeeAndRecordOnlyWhatTheyRead(t *testing.T) {
	f := files()
	f[policy.CatalogFile] = append(f[policy.CatalogFile], `
  - id: office-hours
    kind: mission
    text: No writing at night.
    when: input.action == "write"
    require: time.clock(input.time)[0] < 18
    examples:
      denied: [{tool: shop, action: write, time: 2027-01-02T22:00:00Z}]
      allowed: [{tool: shop, action: write, time: 2027-01-02T09:00:00Z}]
`...)
	p := Must(Engines().Check(f))
	if v := judge(p, "write", "/", nil); v.Denial.Rule != "office-hours" || !v.ReadTime || v.Args != nil {
		t.Errorf("got %+v", v)
	}
	if v := judge(p, "pay", "/", map[string]any{"total": "51", "card": "4111"}); v.Denial != nil || len(v.Held) != 1 || fmt.Sprint(v.Args) != "map[total:51]" {
		t.Errorf("got %+v", v)
	}
	if judge(Must(policy.Read(f)), "read", "/", nil).Denial == nil {
		t.Error("a policy whose rules were never compiled allowed a request")
	}
}

func FuzzCheck(f *testing.F) {
	names := policy.FileNames()
	for i, name := range names {
		f.Add(uint8(i), files()[name])
	}
	f.Fuzz(func(t *testing.T, which uint8, content []byte) {
		draft := files()
		draft[names[int(which)%len(names)]] = content
		p, err := Engines().Check(draft)
		if err == nil {
			judge(p, "pay", "/", nil)
		} else if mistakes, _ := errors.AsType[policy.Mistakes](err); len(mistakes) == 0 || mistakes[0].Line < 1 || mistakes[0].Cause == "" {
			t.Errorf("got %#v", err)
		}
	})
}

func TestAttestationMistakes(t *testing.T) {
	root, pcr := hardware.NewRoot().PEM(), strings.Repeat("aB", 32)
	for platform, want := range map[string]string{
		"{kind: tpm, allow: [{pcr4: " + pcr + "}]}":                                 "",
		"{kind: tpm, allow: [{pcr16: " + pcr + "}]}":                                "pcr16",
		"{kind: tpm, allow: [{pcr4: abcd}]}":                                        "64 hexadecimal digits",
		"{kind: tpm, allow: [{pcr4: }]}":                                            "64 hexadecimal digits",
		"{kind: tpm, allow: [{}]}":                                                  "must pin a PCR",
		"{kind: tpm}":                                                               "allow",
		"{kind: tmp, allow: []}":                                                    "tpm",
		"{kind: tpm, vmpl: 1, allow: []}":                                           "the kind is tpm",
		"{kind: sgx, allow: [{mrsigner: " + pcr + "}]}":                             "isv_prod_id",
		"{kind: sgx, tcb_statuses: [OutOfDate], allow: [{mrenclave: " + pcr + "}]}": "SWHardeningNeeded",
		"{kind: nitro, allow: [{pcr8: '" + strings.Repeat("0", 96) + "'}]}":         "a signed image",
	} {
		_, err := policy.ReadAttestation("a.yaml", []byte(hardware.Block(root, "a: "+platform)))
		if (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%s gave %v, want %q", platform, err, want)
		}
	}
}
