package preset

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/policy"
)

// Starter returns the policy of a new home. The policy has the model providers, with no secret, so that a
// coding agent that is logged in works from the first run.
func Starter(person string, sshKeys ...string) (policy.Files, error) {
	files, err := policy.Starter(person, sshKeys...)
	for _, name := range []string{"anthropic", "openai"} {
		if t, _ := Named(name); err == nil {
			// These files have no rule, relation or Sigstore signer, so they need no engine.
			files, err = t.Add(policy.Engines{}, files, false)
		}
	}
	return files, err
}

// Add returns a draft with the tool, the classes that its actions lack, and its
// relations. It edits the files as text, so that all else in them stays as it is.
func (t *Tool) Add(engines policy.Engines, draft policy.Files, secret bool) (policy.Files, error) {
	before, err := engines.Read(draft)
	if err != nil {
		return nil, err
	}

	e := &editor{files: maps.Clone(draft)}
	if before.Tools.Issuer == "" && t.issuer != "" {
		e.set(policy.ToolsFile, "issuer", t.issuer, "tools")
	} else if t.issuer != "" && strings.TrimRight(t.issuer, "/") != before.Tools.Issuer {
		return nil, fmt.Errorf("%s already has the issuer %s, which serves all tools: leave it out",
			policy.ToolsFile, before.Tools.Issuer)
	}

	if before.Tools.Named(t.Name) == nil {
		e.insert(policy.ToolsFile, "tools", t.entry(secret))
	} else if !t.isInWithCode(engines, draft, secret) && !t.replaceEntry(e, secret) {
		return nil, fmt.Errorf("%s already has a tool %s that is not as this would have it: "+
			"edit it there, or remove it and try again; behalf secret set changes only its secret",
			policy.ToolsFile, t.Name)
	}
	if e.err != nil {
		return nil, e.err
	}

	after, err := policy.Read(e.files)
	if err != nil {
		return nil, fmt.Errorf(
			"the preset, with the values of any --set, does not fit the draft, which is unchanged: %s", err.Error())
	}
	t.addClasses(e, after)

	if _, related := draft[policy.RelationsFile]; related && before.Tools.Named(t.Name) == nil {
		for _, role := range after.Matrix.Owners {
			user := fmt.Sprintf("- {user: \"role:%s#member\", relation: user, object: \"tool:%s\"}\n", role, t.Name)
			e.insert(policy.RelationsFile, "tuples", user)
		}
		actor := fmt.Sprintf("- {user: \"agent:*\", relation: actor, object: \"tool:%s\"}\n", t.Name)
		e.insert(policy.RelationsFile, "tuples", actor)
	}

	if _, err := engines.Load(e.files); e.err == nil && err != nil {
		return nil, fmt.Errorf("the preset does not fit the draft, which is unchanged: %s", err.Error())
	}
	return e.files, e.err
}

// replaceEntry writes the tool's entry over an entry that the preset writes, or used to write. It reports
// whether the draft had such an entry.
func (t *Tool) replaceEntry(e *editor, secret bool) bool {
	for _, old := range append(t.earlier(), t.entry(!secret), t.entry(secret)) {
		if e.swap(policy.ToolsFile, "tools", old, t.entry(secret)) {
			return true
		}
	}
	return false
}

func (t *Tool) addClasses(e *editor, p *policy.Policy) {
	actions := []string{"read", "write", "delete"}
	if p.Tools.Named(t.Name).Kind == policy.Agent {
		actions = append(actions, policy.ServeAction)
	}
	if p.Tools.Named(t.Name).Kind == policy.MCP {
		actions = []string{"*"}
	}
	if t.Classes != nil {
		actions = slices.Sorted(maps.Keys(t.Classes))
	}
	for _, host := range p.Tools.Hosts {
		for _, route := range host.Routes {
			offered := host.Name == t.Name && route.Action != "" && route.Refusal == ""
			if offered && !slices.Contains(actions, route.Action) {
				actions = append(actions, route.Action)
			}
		}
	}

	classes := read[map[string]map[string]string]("classes.yaml")
	for _, action := range actions {
		members := t.Classes[action]
		if members == nil {
			members = []string{action}
		}
		if len(p.Matrix.ClassesOf(t.Name, members[0])) > 0 {
			continue
		}

		class := fmt.Sprintf("%s-%s:\n  actions: [\"%[1]s:%[3]s\"]\n  accountable: [%s]\n",
			t.Name, strings.Replace(action, "*", "all", 1),
			strings.Join(members, `", "`+t.Name+":"), strings.Join(p.Matrix.Owners, ", "))
		for _, key := range []string{"humans_decide", "autonomous", "max_grant", "max_depth"} {
			class += fmt.Sprintf("  %s: %s\n", key, classes[action][key])
		}
		e.insert(policy.MatrixFile, "classes", "\n"+class)
	}
}

// An editor adds to the files of a draft that is known to parse. Its first error sticks.
type editor struct {
	files policy.Files
	err   error
}

// A section is the value of a key at the top of a file.
type section struct {
	lines  []string
	end    int // the line before which more can go
	indent string
}

func (e *editor) open(file, key string) *section {
	source, _ := text.Decode(e.files[file])
	s := &section{lines: strings.SplitAfter(strings.TrimRight(source, "\n")+"\n", "\n"), indent: "  "}
	var doc yaml.Node
	if yaml.Unmarshal([]byte(source), &doc) != nil || len(doc.Content) == 0 {
		e.err = fmt.Errorf("%s is not valid YAML: behalf policy check says why", file)
		return s
	}

	top := doc.Content[0].Content
	i := slices.IndexFunc(top, func(n *yaml.Node) bool { return n.Value == key && n.Column == 1 })
	s.end = len(s.lines) - 1
	if i < 0 {
		s.lines = slices.Insert(s.lines, s.end, key+":\n")
		s.end++
		return s
	}
	switch value := top[i+1]; {
	case len(value.Content) == 0:
		s.lines[top[i].Line-1] = key + ":\n" // the line may have said {} or []
	case value.Style&yaml.FlowStyle != 0:
		e.err = fmt.Errorf("%s in %s is written in brackets, so nothing can be added to it: write one item a line",
			key, file)
	default:
		s.indent = strings.Repeat(" ", value.Column-1)
	}

	// The comments before the next key, or at the end, belong with what follows.
	if i+2 < len(top) {
		s.end = top[i+2].Line - 1
	}
	for s.end > top[i].Line && strings.ContainsAny(s.lines[s.end-1][:1], "#\n.") || s.lines[s.end-1] == "---\n" {
		s.end--
	}
	return s
}

func (s *section) indented(block string) (out string) {
	for line := range strings.Lines(block) {
		if line != "\n" {
			out += s.indent
		}
		out += line
	}
	return out
}

func (e *editor) save(file, content string) {
	if bytes.ContainsRune(e.files[file], '\r') {
		content = strings.ReplaceAll(content, "\n", "\r\n")
	}
	e.files[file] = []byte(content)
}

func (e *editor) insert(file, key, block string) {
	s := e.open(file, key)
	if e.err == nil {
		e.save(file, strings.Join(slices.Insert(s.lines, s.end, s.indented(block)), ""))
	}
}

// set adds a key with a value at the top of a file, before another key.
func (e *editor) set(file, key, value, before string) {
	s := e.open(file, before)
	i := slices.IndexFunc(s.lines, func(line string) bool { return strings.HasPrefix(line, before+":") })
	if e.err == nil && i >= 0 {
		e.save(file, strings.Join(slices.Insert(s.lines, i, key+": "+value+"\n"), ""))
	}
}

// swap replaces a whole entry, and reports whether it was there.
func (e *editor) swap(file, key, old, replacement string) bool {
	s := e.open(file, key)
	before, after, found := strings.Cut(strings.Join(s.lines, ""), s.indented(old))
	if !found || strings.HasPrefix(after, s.indent+" ") { // someone may have added to the entry
		return false
	}
	if old != replacement {
		e.save(file, before+s.indented(replacement)+after)
	}
	return true
}
