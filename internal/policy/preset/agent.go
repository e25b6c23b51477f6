package preset

import (
	"cmp"
	"path/filepath"
	"slices"
	"strings"
)

// An Agent is a coding agent that behalf knows.
type Agent struct {
	Name string `yaml:"-"`
	// Packages are the agent's names at npm or PyPI.
	Packages []string
	// Models are the tools through which the agent reaches a model.
	Models []string

	// State is what the agent keeps in the home, with its login. The agent may write its state, and other agents
	// do not see that state.
	State []string
	// MovedBy is the variable that puts the first folder of State elsewhere.
	MovedBy string `yaml:"moved_by"`
	// Settings is what the agent may only read, and Hidden what it does without. Other agents see neither.
	Settings, Hidden []string
	// Apart has folders within State that the agent does not share with the person's own copy of the agent,
	// because that copy would run what is in the folders, or connect to it.
	Apart []string
	// Installed has folders within State in which the agent's own program may be. They are read-only.
	Installed []string
	// Executed has what in State makes the agent run commands. A change is named when the run ends.
	Executed []string
	Logins   []Login
	// Defaults has settings for the whole machine, by their file. A box has each file that the machine lacks.
	Defaults map[string]string

	// Background has the requests that the agent makes by itself and can do without, each a host and optionally a
	// pattern.
	Background []string
	Resume     Resume
}

// A Login is a file in which an agent has a credential for a tool. The credential is kept from the agent once
// behalf has that tool's key.
type Login struct {
	Tool, File string
	// StandIn is shown in place of the whole file.
	StandIn string `yaml:"stand_in"`
	// Needed says that the agent asks for a login unless the file is there. A missing file is then made for the run.
	Needed bool
	// Without StandIn the file is JSON, and is shown without the members of Drop, and with the members of Change
	// changed.
	Drop   []string
	Change map[string]string
}

// Resume says how to have an agent go on with its last conversation.
type Resume struct {
	// Words go after the command, or after its subcommand if that is one of After.
	Words, After []string
	// Unless has other arguments that already make the agent go on.
	Unless []string
}

// Agents returns the known agents, by their command's name.
func Agents() map[string]*Agent {
	agents := read[map[string]*Agent]("agents.yaml")
	for name, a := range agents {
		a.Name = name
	}
	return agents
}

// CommandName returns the name of a program, without its folder.
func CommandName(path string) string { return strings.TrimSuffix(filepath.Base(path), ".exe") }

// AgentOf returns the known agent that a command starts, or nil, and the index of the
// argument that names it. The command may be a launcher, as in npx -y @openai/codex@latest.
func AgentOf(command []string) (_ *Agent, index int) {
	agents := Agents()
	first := CommandName(command[0])
	if !slices.Contains([]string{"npx", "npm", "pnpm", "pnpx", "yarn", "bunx", "bun", "uvx", "uv", "pipx"}, first) {
		return agents[first], 0
	}

	// npm install and uv add name the same packages, and start no agent.
	starts := strings.HasSuffix(first, "x") && first != "pipx"
	for i := 1; i < len(command); i++ {
		word := command[i]
		isStartVerb := slices.Contains([]string{"exec", "x", "dlx"}, word) ||
			word == "run" && (first == "uv" || first == "pipx")
		switch {
		case slices.Contains([]string{"-p", "--package", "--from", "--with", "--spec", "--python", "--registry"}, word):
			i++
		case strings.HasPrefix(word, "-"), !starts && word == "tool":
		case !starts && isStartVerb:
			starts = true
		case !starts:
			return nil, 0
		default:
			return agentNamed(agents, word), i
		}
	}
	return nil, 0
}

func agentNamed(agents map[string]*Agent, word string) *Agent {
	for _, a := range agents {
		for _, name := range append([]string{a.Name}, a.Packages...) {
			if word == name || strings.HasPrefix(word, name+"@") || strings.HasPrefix(word, name+"==") {
				return a
			}
		}
	}
	return nil
}

// Path returns where one of the agent's names is, for a person with these variables.
func (a *Agent) Path(name string, getenv func(string) string) string {
	moves := map[string]string{
		".config/":      getenv("XDG_CONFIG_HOME"),
		".cache/":       getenv("XDG_CACHE_HOME"),
		".local/share/": getenv("XDG_DATA_HOME"),
		".local/state/": getenv("XDG_STATE_HOME"),
		a.State[0]:      getenv(a.MovedBy),
	}
	if strings.HasPrefix(a.State[0], ".config/") {
		delete(moves, a.State[0])
	}

	for usual, moved := range moves {
		if rest, ok := strings.CutPrefix(name, usual); ok && filepath.IsAbs(moved) {
			return filepath.Join(moved, rest)
		}
	}
	return filepath.Join(cmp.Or(getenv("HOME"), getenv("USERPROFILE")), name)
}

// Resuming returns the command, changed so that the agent goes on with its last conversation. The argument at
// index names the agent.
func (a *Agent) Resuming(command []string, index int) []string {
	rest := command[index+1:]
	resumes := func(word string) bool { return word == a.Resume.Words[0] || slices.Contains(a.Resume.Unless, word) }
	if slices.ContainsFunc(rest, resumes) {
		return command
	}

	at := index + 1
	if len(rest) > 0 && (slices.Contains(a.Resume.After, rest[0]) || rest[0] == "--") {
		at++
	}

	// A subcommand comes after the options of what it belongs to, and before the prompt.
	isSubcommand := !strings.HasPrefix(a.Resume.Words[0], "-")
	for isSubcommand && at < len(command) && strings.HasPrefix(command[at], "-") && command[at] != "-" {
		if takesValue(command[at]) {
			at++
		}
		at = min(at+1, len(command))
	}
	return slices.Insert(slices.Clone(command), at, a.Resume.Words...)
}

// takesValue knows Codex's options, since only Codex resumes by a subcommand.
func takesValue(option string) bool {
	options := strings.Fields(`
		-s --sandbox -m --model -c --config -C --cd -p --profile -a --ask-for-approval -i --image
		-o --output-last-message --output-schema --add-dir --color --enable --disable --local-provider`)
	return slices.Contains(options, option)
}
