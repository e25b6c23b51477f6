package launch

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/tailscale/hujson"

	"github.com/behalf-iam/behalf/internal/api"
	"github.com/behalf-iam/behalf/internal/codec"
	"github.com/behalf-iam/behalf/internal/durable"
	"github.com/behalf-iam/behalf/internal/isolate"
	"github.com/behalf-iam/behalf/internal/paths"
	"github.com/behalf-iam/behalf/internal/preset"
	"github.com/behalf-iam/behalf/internal/settings"
	"github.com/behalf-iam/behalf/internal/sidecar"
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

// shareState lets a coding agent write its own state, and hides that of the others.
func (l *Launch) shareState(c *isolate.Config) error {
	if !paths.IsDir(os.Getenv("HOME")) {
		return nil
	}
	onlyHome := func(name string) string { return map[string]string{"HOME": os.Getenv("HOME")}[name] }
	for _, agent := range preset.Agents() {
		hidden := agent.Hidden
		if l.known == nil || agent.Name != l.known.Name {
			hidden = append(append(hidden, agent.State...), agent.Settings...)
		}
		for _, name := range hidden {
			if l.known != nil && agent.Name == l.known.Name && strings.HasPrefix(name, ".cache/") {
				continue // it has a cache of its own there
			}
			c.Hidden = append(c.Hidden, agent.Path(name, os.Getenv), agent.Path(name, onlyHome))
		}
	}
	if l.known == nil {
		return nil
	}
	c.Show = append(c.Show, l.statePaths(func(a *preset.Agent) []string { return a.Settings })...)
	for _, name := range l.known.State {
		// It could not make them itself, in a home that is read-only.
		path, err := l.known.Path(name, os.Getenv), error(nil)
		if strings.HasSuffix(name, "/") {
			err = os.MkdirAll(path, 0o700)
		} else if err = durable.Create(path, []byte("{}\n")); errors.Is(err, os.ErrExist) {
			err = nil
		}
		if _, missing := os.Stat(path); missing == nil {
			c.State = append(c.State, path)
		} else if !isolate.Inside() { // a sub-agent has only what its parent has
			return fmt.Errorf("preparing the state of %s: %w", l.known.Name, errors.Join(err, missing))
		}
	}
	return nil
}

// scriptsOf returns the files within an agent's state that the commands in its settings name, such as a status line's script.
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

// storedKeys returns the known agent's models whose key behalf has, among the tools of a grant.
func (l *Launch) storedKeys(tools []api.ToolHint) map[string]bool {
	stored := map[string]bool{}
	for _, tool := range tools {
		if known := preset.ForHost(tool.Host); l.known != nil && known != nil && !tool.Own && slices.Contains(l.known.Models, known.Name) {
			stored[known.Name] = true
		}
	}
	return stored
}

// hideLogins keeps from the agent its old login to each model whose key behalf has. A file that the person names stays as it is.
func (l *Launch) hideLogins(stored map[string]bool) {
	named := paths.ResolveAll(slices.Concat(l.Read, l.Write))
	for _, login := range l.known.Logins {
		path := paths.Resolve(l.known.Path(login.File, os.Getenv))
		if !stored[login.Tool] || slices.Contains(named, path) || !l.layout.Shows(path) {
			continue
		}
		if login.StandIn != "" {
			l.layout.Replace[path] = []byte(strings.ReplaceAll(login.StandIn, "${placeholder}", sidecar.Placeholder))
		} else if content, changed := withoutLogin(l.layout.Content(path), login); changed {
			l.layout.Replace[path] = content
		}
	}
	for _, path := range paths.ResolveAll(l.statePaths(func(a *preset.Agent) []string { return a.Settings })) {
		if len(stored) > 0 && strings.HasSuffix(path, ".conf.yml") && l.layout.Shows(path) && !slices.Contains(named, path) {
			l.layout.Replace[path] = settings.NewJudge().Redact(settings.YAML, l.layout.Content(path))
		}
	}
}

// withoutLogin edits a JSON file. One that cannot be read may hold anything, and comes back empty.
func withoutLogin(content []byte, login preset.Login) (edited []byte, changed bool) {
	var document map[string]any
	if plain, err := hujson.Standardize(slices.Clone(content)); err != nil || codec.Unmarshal(plain, &document) != nil {
		return []byte("{}"), true
	}
	for _, path := range login.Drop {
		if object, name := member(document, path); object[name] != nil {
			delete(object, name)
			changed = true
		}
	}
	for path, value := range login.Change {
		if object, name := member(document, path); object[name] != nil && object[name] != value {
			object[name], changed = value, true
		}
	}
	edited, _ = codec.Marshal(document) // it came from JSON
	return edited, changed
}

// member returns the object that would hold a dotted path, or nil, and the last name of the path.
func member(object map[string]any, path string) (map[string]any, string) {
	names := strings.Split(path, ".")
	for _, name := range names[:len(names)-1] {
		object, _ = object[name].(map[string]any)
	}
	return object, names[len(names)-1]
}
