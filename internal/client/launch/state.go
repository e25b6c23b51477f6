package launch

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/durable"
	"github.com/behalf-iam/behalf/internal/base/paths"
	"github.com/behalf-iam/behalf/internal/isolate"
	"github.com/behalf-iam/behalf/internal/policy/preset"
)

// This file gives a coding agent its own state, and no more of it than it needs.

// statePaths returns where some of the known agent's names are.
func (l *Launch) statePaths(names func(*preset.Agent) []string) (found []string) {
	if l.known == nil || !paths.IsDir(os.Getenv("HOME")) {
		return nil
	}
	for _, name := range names(l.known) {
		found = append(found, l.known.Path(name, os.Getenv))
	}
	return found
}

// shareState lets a coding agent write its own state, and hides the state of the other coding agents.
func (l *Launch) shareState(c *isolate.Config) error {
	if !paths.IsDir(os.Getenv("HOME")) {
		return nil
	}
	c.Hidden = append(c.Hidden, l.hiddenState()...)
	if l.known == nil {
		return nil
	}
	c.Show = append(c.Show, l.statePaths(func(a *preset.Agent) []string { return a.Settings })...)
	for _, name := range l.known.State {
		// The agent could not make its state itself, in a home that is read-only.
		path := l.known.Path(name, os.Getenv)
		unmade := makeState(path, strings.HasSuffix(name, "/"))
		_, missing := os.Stat(path)
		if missing == nil {
			c.State = append(c.State, path)
		} else if !isolate.Inside() { // a sub-agent has only what its parent has
			return fmt.Errorf("preparing the state of %s: %w", l.known.Name, errors.Join(unmade, missing))
		}
		makeWithin(path, l.statePaths(func(a *preset.Agent) []string { return a.Apart }))
	}
	return nil
}

// hiddenState returns what the command may not see of the coding agents' files,
// both where the person's variables put those files and where they usually are.
func (l *Launch) hiddenState() (hidden []string) {
	onlyHome := func(name string) string { return map[string]string{"HOME": os.Getenv("HOME")}[name] }
	for _, agent := range preset.Agents() {
		isOwn := l.known != nil && agent.Name == l.known.Name
		names := agent.Hidden
		if !isOwn {
			names = slices.Concat(agent.Hidden, agent.State, agent.Settings)
		}
		for _, name := range names {
			if isOwn && strings.HasPrefix(name, ".cache/") {
				continue // the agent has a cache of its own there
			}
			hidden = append(hidden, agent.Path(name, os.Getenv), agent.Path(name, onlyHome))
		}
	}
	return hidden
}

// makeState makes a folder, or a file of empty JSON, unless it is there.
func makeState(path string, isFolder bool) error {
	if isFolder {
		return os.MkdirAll(path, 0o700)
	}
	if err := durable.Create(path, []byte("{}\n")); !errors.Is(err, os.ErrExist) {
		return err
	}
	return nil
}

// makeWithin makes those of some folders that lie within top. Only a folder that exists can be kept apart.
func makeWithin(top string, folders []string) {
	root, err := os.OpenRoot(top)
	if err != nil {
		return // top is a file
	}
	defer root.Close()
	for _, folder := range folders {
		if name, err := filepath.Rel(top, folder); err == nil && filepath.IsLocal(name) {
			_ = root.MkdirAll(name, 0o700) // the person may have a link there
		}
	}
}

// scriptsOf returns the files within an agent's state that the commands in its settings name,
// such as a status line's script.
func scriptsOf(settings, state []string) (scripts []string) {
	home := os.Getenv("HOME")
	inHome := regexp.MustCompile(`(?:~|\$HOME|\$\{HOME\}|` + regexp.QuoteMeta(home) + `)(?:\\?")?(/[^\s"'\\;&|]+)`)
	for _, file := range settings {
		content, _ := paths.ReadFile(file, maxClaudeFile) // it may be a folder, or missing
		for _, match := range inHome.FindAllSubmatch(content, -1) {
			path := paths.Resolve(filepath.Join(home, string(match[1])))
			isData := slices.Contains([]string{".json", ".jsonl", ".log", ".md", ".txt", ".toml"}, filepath.Ext(path))
			if paths.WithinAny(path, state) && !paths.IsDir(path) && !isData {
				scripts = append(scripts, path)
			}
		}
	}
	return paths.Sorted(scripts)
}
