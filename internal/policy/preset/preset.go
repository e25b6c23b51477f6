// Package preset holds what behalf knows about common tools and coding agents, as
// data, and adds a tool to a draft policy.
package preset

import (
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/policy"
)

//go:embed tools/*.yaml earlier/*.yaml classes.yaml agents.yaml
var data embed.FS

// read decodes an embedded file. A test reads all the files, so none can fail to decode.
func read[T any](name string) (v T) {
	content, err := data.ReadFile(name)
	if err == nil {
		decoder := yaml.NewDecoder(strings.NewReader(string(content)))
		decoder.KnownFields(true)
		err = decoder.Decode(&v)
	}
	if err != nil {
		panic(fmt.Errorf("%s: %w", name, err))
	}
	return v
}

// A Tool is a preset for tools.yaml.
type Tool struct {
	Name        string `yaml:"-"`
	About       string
	Import      []string // the variables in which people keep its secret
	Example     string   // a scope
	NeedsSecret bool     `yaml:"needs_secret"`
	// Cloud, if it is set, must be told to trust the server.
	Cloud string
	// Parameters has an example of each ${name} in Template that is yet to be filled in.
	Parameters map[string]string
	// Classes has the actions of each kind of class, if the actions are not named as the kinds are.
	Classes map[string][]string
	// Template is the tool's entry. A line that ends in a marker is for one variant only.
	Template string `yaml:"tool"`

	issuer string
}

// Issuer is the parameter that a draft needs once, for all the clouds.
const Issuer = "issuer"

// Wants returns an example of each parameter that t needs to be added to a draft.
func (t *Tool) Wants(draft *policy.Policy) map[string]string {
	wants := maps.Clone(t.Parameters)
	if t.Cloud != "" && t.issuer == "" && draft.Tools.Issuer == "" {
		wants[Issuer] = "https://id.example.com/behalf"
	}
	return wants
}

// Set fills a parameter in.
func (t *Tool) Set(name, value string) error {
	switch {
	case t.Parameters[name] == "" && (name != Issuer || t.Cloud == ""):
		left := slices.Sorted(maps.Keys(t.Parameters))
		if t.Cloud != "" {
			left = append(left, Issuer)
		}
		return fmt.Errorf("%s has no parameter %q, or has it twice; it takes %q", t.Name, text.Clip(name, 32), left)
	case !regexp.MustCompile(`^\w[\w+=,.@:/~-]*$`).MatchString(value): // or the value could add to the YAML around it
		return fmt.Errorf("%s is empty, or has a character that cannot be right", name)
	case name == Issuer:
		t.issuer = value
	}

	t.Template = strings.ReplaceAll(t.Template, "${"+name+"}", value)
	delete(t.Parameters, name)
	return nil
}

const (
	withSecret    = "  # with a secret\n"
	withoutSecret = "  # without a secret\n"
)

// Names lists the presets.
func Names() (names []string) {
	files, _ := fs.Glob(data, "tools/*.yaml") // the pattern is valid
	for _, file := range files {
		names = append(names, strings.TrimSuffix(strings.TrimPrefix(file, "tools/"), ".yaml"))
	}
	return names
}

// Named returns a preset.
func Named(name string) (*Tool, error) {
	if _, err := data.Open("tools/" + name + ".yaml"); err != nil {
		return nil, fmt.Errorf("there is no preset %q: %s", name, text.Suggest(name, Names()))
	}
	t := read[Tool]("tools/" + name + ".yaml")
	t.Name = name
	return &t, nil
}

// ForAgent returns the tool by which other agents call the named agent.
func ForAgent(name string) (*Tool, error) {
	if !text.IsName(name) {
		return nil, errors.New("an agent's name is " + text.NameRule)
	}
	host := policy.HostFor(name, "agent")
	return &Tool{
		Name:     name,
		About:    "the agent of that name, at https://" + host,
		Example:  name + ":read",
		Template: "kind: agent\nhost: " + host + "\n",
	}, nil
}

// ForHost returns the preset that has a host, or nil.
func ForHost(host string) *Tool {
	for _, name := range Names() {
		if t, _ := Named(name); strings.Contains(t.entry(true)+t.entry(false), "host: "+host+"\n") {
			return t
		}
	}
	return nil
}

// Secret returns the name of the preset's secret, or "" if it takes none.
func (t *Tool) Secret() string {
	if len(t.Import) == 0 {
		return ""
	}
	return t.Name + "-token"
}

// FallsBackToOwn reports whether, without a secret, agents bring their own login.
func (t *Tool) FallsBackToOwn() bool { return strings.Contains(t.Template, "form: own") }

// entry returns the tool as it stands under tools, not indented.
func (t *Tool) entry(secret bool) string {
	keep, drop := withoutSecret, withSecret
	if secret {
		keep, drop = drop, keep
	}
	entry := t.Name + ":\n"
	for line := range strings.Lines(t.Template) {
		if !strings.HasSuffix(line, drop) {
			entry += "  " + strings.Replace(line, keep, "\n", 1)
		}
	}
	return entry
}

// earlier returns the entries that the preset used to write.
func (t *Tool) earlier() []string {
	if _, err := data.Open("earlier/" + t.Name + ".yaml"); err != nil {
		return nil
	}
	old := read[Tool]("earlier/" + t.Name + ".yaml")
	old.Name = t.Name
	return []string{old.entry(true), old.entry(false)}
}

// IsOutdatedIn reports whether a policy has the tool exactly as the preset used to write it.
func (t *Tool) IsOutdatedIn(files policy.Files) bool {
	e := &editor{files: maps.Clone(files)}
	return slices.ContainsFunc(t.earlier(), func(old string) bool {
		return e.swap(policy.ToolsFile, "tools", old, old)
	})
}
