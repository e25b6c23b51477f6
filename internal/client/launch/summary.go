package launch

import (
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/isolate/settings"
	"github.com/behalf-iam/behalf/internal/policy/preset"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// A Summary tells a person what their agent did, and what it lacked.
type Summary struct {
	// Headline is empty if the agent made no call.
	Headline string
	// Rows have an outcome, a count and what was asked for.
	Rows [][]string
	// Advice has a sentence a line.
	Advice []string

	// Scopes would have covered what was out of scope.
	Scopes []string
	// presets are the tools that the policy lacked, and presetScopes what the agent would need of those tools.
	presets, presetScopes []string
}

// A group is the calls that differ only in their resource.
type group struct {
	count     int
	resources []string
}

// Summarize reads the tally of a run. known is the coding agent that ran, or nil.
func Summarize(tally api.Tally, known *preset.Agent) *Summary {
	s := new(Summary)
	groups := map[api.CallKind]*group{}
	var allowed, denied int
	var background group
	for _, c := range tally.Calls {
		if place := backgroundOf(known, c.CallKind); place != "" {
			background.count += c.Count
			background.resources = append(background.resources, place)
			continue
		}
		kind := c.CallKind
		kind.Resource = ""
		if groups[kind] == nil {
			groups[kind] = new(group)
		}
		g := groups[kind]
		g.count += c.Count
		if c.Resource != "" {
			g.resources = append(g.resources, c.Resource)
		}
		if c.Code != "" {
			denied += c.Count
		} else if !c.Failed {
			allowed += c.Count
		}
	}
	if allowed+denied+background.count > 0 {
		s.Headline = fmt.Sprintf("the run has ended: %s allowed, %d denied",
			text.Count(allowed, "call", "calls"), denied+tally.More)
	}
	byText := func(a, b api.CallKind) int { return strings.Compare(fmt.Sprint(a), fmt.Sprint(b)) }
	for _, kind := range slices.SortedFunc(maps.Keys(groups), byText) {
		s.addGroup(kind, groups[kind], tally)
	}
	s.Advice = sorted(s.Advice)
	s.addNotes(tally.Notes)
	if background.count > 0 {
		requests := text.Count(background.count, "background request", "background requests")
		s.advise("not counted: %s that %s makes by itself and can do without, denied at %s",
			requests, known.Name, strings.Join(sorted(background.resources), ", "))
	}
	s.presets = sorted(s.presets)
	return s
}

func (s *Summary) advise(format string, a ...any) {
	s.Advice = append(s.Advice, fmt.Sprintf(format, a...))
}

func sorted(words []string) []string { return slices.Compact(slices.Sorted(slices.Values(words))) }

// backgroundOf returns the host of a denied call that an agent is known to make by itself, or else "".
func backgroundOf(known *preset.Agent, kind api.CallKind) string {
	if known == nil || kind.Code != problem.UnknownTool && kind.Code != problem.OutOfScope {
		return ""
	}
	for _, place := range known.Background {
		host, rest, _ := strings.Cut(place, "/")
		pattern, _ := scope.ParsePattern("/" + rest) // a test parses them all
		if rest != "" && !pattern.Match(kind.Resource) {
			continue
		}
		if matches, _ := path.Match(host, kind.Host); matches {
			return kind.Host
		}
		// Of a call that is out of scope, the tally has the tool and not the host.
		if tool := preset.ForHost(host); tool != nil && tool.Name == kind.Tool && rest != "" {
			return host
		}
	}
	return ""
}

func (s *Summary) addGroup(kind api.CallKind, g *group, tally api.Tally) {
	what := strings.Trim(kind.Tool+":"+kind.Action, ":")
	slices.Sort(g.resources)
	switch kind.Code {
	case "":
		if !kind.Failed {
			s.Rows = append(s.Rows, []string{"allowed", fmt.Sprint(g.count), what})
			return
		}
		kind.Code = "allowed, and failed"
	case problem.OutOfScope:
		if len(g.resources) == 0 && kind.Action != "" { // a call of an MCP tool
			s.Scopes = append(s.Scopes, what)
		}
		for _, pattern := range cover(g.resources, tally.More > 0) {
			if pattern == "" {
				s.Advice = append(s.Advice, what+" with no pattern allows that on all of "+kind.Tool)
			}
			s.Scopes = append(s.Scopes, strings.TrimSpace(what+" "+pattern))
		}
	case problem.UnknownTool:
		// A preset has some of its hosts only with a secret, or only without.
		tool := preset.ForHost(kind.Host)
		if tool != nil && !slices.ContainsFunc(tally.Calls, func(c api.Calls) bool { return c.Tool == tool.Name }) {
			s.addPreset(tool, g.resources)
		}
		what = kind.Host
		g.resources = nil
	}
	if kind.Hint != "" {
		s.Advice = append(s.Advice, kind.Hint)
	}
	if len(g.resources) > maxExact {
		g.resources = append(g.resources[:maxExact], "…")
	}
	asked := strings.TrimSpace(what + " " + strings.Join(g.resources, " "))
	s.Rows = append(s.Rows, []string{string(kind.Code), fmt.Sprint(g.count), asked})
}

// addPreset suggests a tool that the policy lacks, with the least that the agent is likely to need of it.
func (s *Summary) addPreset(tool *preset.Tool, resources []string) {
	s.Advice = append(s.Advice, "to add a tool that it asked for: behalf tool add "+tool.Name)
	if tool.Cloud != "" {
		return
	}
	s.presets = append(s.presets, tool.Name)
	action, pattern, _ := strings.Cut(tool.Example, " ")
	patterns := []string{""}
	if pattern != "" {
		patterns = cover(resources, false)
	}
	for _, pattern := range patterns {
		if wanted := strings.TrimSpace(action + " " + pattern); !slices.Contains(s.presetScopes, wanted) {
			s.presetScopes = append(s.presetScopes, wanted)
		}
	}
}

// maxHidden is how many of one server's hidden tools are named.
const maxHidden = 8

func (s *Summary) addNotes(notes []api.Note) {
	hidden := map[string][]string{}
	for _, note := range notes {
		switch note.Kind {
		case api.Hidden:
			hidden[note.Tool] = append(hidden[note.Tool], note.Name)
		case api.Masked:
			s.advise("a private key or a stored secret was masked in what the agent sent to %s", note.Tool)
		case api.CodeChanged:
			s.advise("the files of %s have changed, and it ran its code as that was signed; "+
				"once you have read the change: behalf tool accept %[1]s", note.Tool)
		}
	}
	for _, tool := range slices.Sorted(maps.Keys(hidden)) {
		names := sorted(hidden[tool])
		flag := "--allow " + text.Quote(tool+":"+names[0])
		if more := len(names) - maxHidden; more > 0 {
			names = append(names[:maxHidden], fmt.Sprintf("and %d more", more))
		}
		s.advise("for want of a scope, the agent was not shown these tools of %s: %s (to allow one: %s)",
			tool, strings.Join(names, ", "), flag)
	}
}

// AllowFlags returns the flags that allow some scopes.
func AllowFlags(scopes []string) (flags []string) {
	for _, wanted := range scopes {
		flags = append(flags, "--allow", wanted)
	}
	return flags
}

// Resume returns the shell's command that goes on where the run ended, with what it lacked. flags are
// the words between behalf and the agent's command. It is empty if nothing was lacking.
func (s *Summary) Resume(flags, command []string) string {
	lacking := slices.Concat(s.Scopes, s.presetScopes)
	if len(lacking) == 0 {
		return ""
	}
	line := ""
	for _, name := range s.presets {
		line += "behalf tool add " + name + " && "
	}
	if known, index := preset.AgentOf(command); known != nil {
		command = known.Resuming(command, index)
	}
	return line + "behalf " + Words(slices.Concat(flags, AllowFlags(lacking), []string{"--"}, command))
}

// Words quotes words for a shell.
// It leaves out what is plainly a secret, since the words are printed where logs may keep them.
func Words(words []string) string {
	judge := settings.NewJudge()
	var quoted []string
	for _, word := range words {
		name, _, assigns := strings.Cut(strings.TrimPrefix(word, "--env="), "=")
		if assigns && text.IsName("x"+name) && judge.NamesSecret(name) {
			flag, _, _ := strings.Cut(word, name+"=")
			word = flag + name + "=..."
		} else if judge.IsSecret(word) {
			word = "..."
		}
		quoted = append(quoted, text.Quote(word))
	}
	return strings.Join(quoted, " ")
}
