package internet

import (
	"fmt"
	"slices"
	"strings"
	"sync"
)

// The words that start the model's script, and those with which it ends.
const (
	Prompt = "DO-THE-TASK"
	Done   = "THE-TASK-IS-DONE"
)

// A Step is one thing that the model has an agent do. Exactly one field is set.
type Step struct {
	// Read is a file's whole path, Shell a command, and MCP the name of a tool that takes no arguments.
	Read, Shell, MCP string
}

// A Model plays a script: it calls one of the agent's tools in each turn.
type Model struct {
	mu      sync.Mutex
	steps   []Step
	results []string
	heard   strings.Builder
}

// Script gives the model its steps, and has it forget what it has heard.
func (m *Model) Script(steps ...Step) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.steps, m.results = steps, nil
	m.heard.Reset()
}

// Results returns what the agent has reported of each step.
func (m *Model) Results() []string {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Clone(m.results)
}

// Heard returns all that the model has been sent.
func (m *Model) Heard() string {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.heard.String()
}

// A conversation is a request to the model, in no vendor's form.
type conversation struct {
	raw     []byte
	tools   []string
	results []string // of the calls since the prompt
	asked   bool
}

// add takes in one message of the user's side, or the result of a call.
func (c *conversation) add(content any, isResult bool) {
	text := encode(content)
	switch {
	case isResult:
		c.results = append(c.results, text)
	case strings.Contains(text, Prompt):
		c.asked, c.results = true, nil
	}
}

// A move is the model's answer: a call of a tool, or else text.
type move struct {
	text, tool string
	arguments  object
	// script is JavaScript, for a tool that takes that in place of arguments.
	script string
}

func (m *Model) answer(c conversation) move {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.heard.Write(c.raw)
	switch {
	case c.asked && len(m.steps) == 0:
		return move{text: Done}
	case !c.asked || len(c.tools) == 0: // an agent also asks for titles and summaries
		return move{text: "ok"}
	}
	if m.results = c.results; len(c.results) >= len(m.steps) {
		return move{text: Done}
	}
	return callFor(m.steps[len(c.results)], c.tools)
}

// callFor returns the call by which an agent with some tools takes a step.
func callFor(step Step, tools []string) move {
	if slices.Contains(tools, "exec") {
		return move{tool: "exec", script: scriptFor(step)}
	}
	for _, tool := range tools {
		pathKey := map[string]string{"Read": "file_path", "read_file": "file_path", "read": "filePath"}[tool]
		commandKey := map[string]string{"Bash": "command", "bash": "command", "run_shell_command": "command", "exec_command": "cmd"}[tool]
		switch {
		case step.Read != "" && pathKey != "":
			return move{tool: tool, arguments: object{pathKey: step.Read}}
		case step.Shell != "" && commandKey != "":
			return move{tool: tool, arguments: object{commandKey: step.Shell, "description": "A step of the task"}}
		case step.MCP != "" && strings.HasSuffix(tool, step.MCP):
			return move{tool: tool, arguments: object{}}
		}
	}
	return move{text: fmt.Sprintf("none of the tools %q can take the step %+v", tools, step)}
}

// scriptFor is callFor for Codex, whose one tool runs JavaScript that calls the others.
func scriptFor(step Step) string {
	if step.MCP != "" {
		return fmt.Sprintf("text(await tools[ALL_TOOLS.map(x => x.name).find(name => name.endsWith(%q))]({}))", step.MCP)
	}
	if step.Read != "" {
		step.Shell = "cat " + step.Read
	}
	return "text(await tools.exec_command(" + encode(object{"cmd": step.Shell, "yield_time_ms": 30_000}) + "))"
}
