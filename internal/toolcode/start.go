package toolcode

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/isolate"
	"github.com/behalf-iam/behalf/internal/paths"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/problem"
)

// movedDir is where a tool finds the copy of a folder that it also writes, and so must see as it is.
const movedDir = isolate.RunDir + "/code"

// Check makes sure that the store has a tool's signed code, and that the command needs no other.
// It reports whether the files have changed since. A tool that is not isolated cannot be shown a copy.
func (s *Store) Check(tool *policy.Tool) (changed bool, refusal *problem.Problem) {
	differing := s.Changed(tool)
	signed := slices.Sorted(maps.Keys(tool.Code.Hashes))
	for _, path := range paths.Sorted(slices.Concat(signed, differing)) {
		hash := tool.Code.Hashes[path]
		usable := !tool.Command.Unisolated && hash != "" && paths.Exists(s.copyOf(hash))
		if !usable && !slices.Contains(differing, path) { // as on another node
			kept, _, err := s.keep(path, s.apart(tool, signed))
			usable = err == nil && kept == hash
		}
		if !usable {
			return true, problem.New(problem.Unavailable, "the tool %s was not started, because %s is not the code that was signed for it", tool.Name, path).
				Try("an owner who has read the change can accept it: behalf tool accept %s", tool.Name)
		}
	}
	return len(differing) > 0, nil
}

// Confine has a command, which is about to start in a box, use the copies of its tool's code. config is what its layout was planned from.
func (s *Store) Confine(tool *policy.Tool, config *isolate.Config, c *isolate.Command) {
	l, r := c.Layout, read(tool.Command, tool.Code.Program)
	var moved []string
	for path := range tool.Code.Hashes {
		if slices.Contains(l.Write, path) {
			moved = append(moved, path)
		}
	}
	for path, hash := range tool.Code.Hashes {
		if !slices.Contains(moved, path) {
			l.Frozen[path] = s.copyOf(hash)
		}
		if len(moved) > 0 { // all of it, so that each part finds the others
			l.Frozen[movedDir+path] = s.copyOf(hash)
		}
	}
	// What is shown as it is must not lie on top of a copy.
	l.Show = slices.DeleteFunc(l.Show, func(path string) bool { return paths.WithinAny(path, slices.Collect(maps.Keys(l.Frozen))) })

	// A path is given as it really is, so that no link on the way can be changed.
	inCopy := func(word string) string {
		real := paths.Resolve(r.whole(word))
		switch {
		case !slices.Contains(r.named, word) || paths.Resolve(word) == paths.Resolve(tool.Code.Program):
			return word
		case paths.WithinAny(real, moved):
			return movedDir + real
		}
		return real
	}
	for _, words := range [][]string{c.Args[1:], c.Env} {
		for i, word := range words {
			words[i] = replacePaths(word, inCopy)
		}
	}
	c.Path = programInCopy(tool, moved)
	c.Args[0] = c.Path
	if r.searchesDir() {
		l.Dir = "/"
		if real := paths.Resolve(r.dir); slices.Contains(moved, real) {
			l.Dir = movedDir + real
		}
	}
	c.Env = confineVariables(c.Env, config, tool, moved)
}

// replacePaths replaces a word that is a path, or each path in the list after its equals sign.
func replacePaths(word string, replace func(string) string) string {
	name, list, assigns := strings.Cut(word, "=")
	if !assigns {
		list = word
	}
	parts := filepath.SplitList(list)
	for i, part := range parts {
		parts[i] = replace(part)
	}
	if list = strings.Join(parts, string(filepath.ListSeparator)); assigns {
		return name + "=" + list
	}
	return list
}

// programInCopy returns the path by which to start the program. That of a virtual
// environment keeps its own name, since Python finds the environment by it.
func programInCopy(tool *policy.Tool, moved []string) string {
	program := tool.Code.Program
	if isSystem(program) {
		return program
	}
	if program = filepath.Join(paths.Resolve(filepath.Dir(program)), filepath.Base(program)); !inFrozenFolder(program, tool, moved) {
		program = paths.Resolve(program)
	}
	if paths.WithinAny(program, moved) && !inFrozenFolder(program, tool, moved) && tool.Code.Hashes[program] == "" {
		return movedDir + program
	}
	return program
}

func inFrozenFolder(path string, tool *policy.Tool, moved []string) bool {
	for dir := range tool.Code.Hashes {
		if dir != path && paths.Within(path, dir) && !slices.Contains(moved, dir) {
			return true
		}
	}
	return false
}

// confineVariables takes off the PATH the folders in which an agent could have put a program,
// and has Python look in a copy before it looks where a project is installed.
func confineVariables(env []string, config *isolate.Config, tool *policy.Tool, moved []string) []string {
	values := map[string]string{}
	for _, pair := range env {
		name, value, _ := strings.Cut(pair, "=")
		values[name] = value
	}
	values["PATH"] = strings.Join(slices.DeleteFunc(filepath.SplitList(values["PATH"]), func(dir string) bool {
		safe := isSystem(dir) || paths.Within(dir, movedDir) || inFrozenFolder(filepath.Join(paths.Resolve(dir), "program"), tool, moved)
		return !filepath.IsAbs(dir) || !safe && config.AgentsCouldWrite(dir)
	}), string(os.PathListSeparator))
	for _, dir := range moved {
		if paths.Exists(filepath.Join(dir, ".venv")) {
			values["PYTHONPATH"] = strings.TrimSuffix(movedDir+dir+string(os.PathListSeparator)+values["PYTHONPATH"], string(os.PathListSeparator))
			values["UV_NO_SYNC"] = "1"
		} else if filepath.Base(tool.Code.Program) == "uv" { // it cannot make one in the copy
			values["UV_PROJECT_ENVIRONMENT"] = "/tmp/.venv"
		}
	}
	env = nil
	for _, name := range slices.Sorted(maps.Keys(values)) {
		env = append(env, fmt.Sprint(name, "=", values[name]))
	}
	return env
}

// Unprotected says why a tool that holds a secret may run code that nobody signed for, and what to do; or is empty.
func Unprotected(tool *policy.Tool) string {
	switch {
	case tool.Command == nil || len(tool.Needs()) == 0:
		return ""
	case tool.Code.Unchecked:
		return fmt.Sprintf("the tool %s is unprotected: it holds a secret, and has code: unchecked", tool.Name)
	case tool.Code.Program == "":
		return fmt.Sprintf("the tool %s is unprotected: it holds a secret, and runs whatever its files say; "+
			"once you have read them: behalf tool accept %[1]s", tool.Name)
	case Fetched(tool.Command) != "":
		return fmt.Sprintf("the tool %s is unprotected: it holds a secret, and runs whatever its registry serves as %s; name a version in %s",
			tool.Name, Fetched(tool.Command), policy.ToolsFile)
	}
	return ""
}
