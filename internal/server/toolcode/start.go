package toolcode

import (
	"fmt"
	"maps"
	"path/filepath"
	"slices"

	"github.com/behalf-iam/behalf/internal/base/paths"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/policy"
)

// Check makes sure that the store has a tool's signed code, and that the command needs no other.
// It reports whether the files have changed since. A tool that is not isolated cannot be shown a copy.
func (s *Store) Check(tool *policy.Tool) (changed bool, refusal *problem.Problem) {
	if tool.Code.Program == "" {
		return false, nil
	}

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
			return true, problem.New(problem.Unavailable,
				"the tool %s was not started, because %s is not the code that was signed for it", tool.Name, path).
				Try("an owner who has read the change can accept it: behalf tool accept %s", tool.Name)
		}
	}
	return len(differing) > 0, nil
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
		return fmt.Sprintf("the tool %s is unprotected: it holds a secret, "+
			"and runs whatever its registry serves as %s; name a version in %s",
			tool.Name, Fetched(tool.Command), policy.ToolsFile)
	case isObscure(tool):
		return fmt.Sprintf("the tool %s is unprotected: it holds a secret, "+
			"and its command does not say where its code is; "+
			"have the command name its script, or list the code's folder under code in %s", tool.Name, policy.ToolsFile)
	case launchesEnvironment(tool):
		return fmt.Sprintf("the tool %s is unprotected: it holds a secret, "+
			"and its launcher starts a program from a folder that the tool can write; "+
			"have the command in %s start with that program, as in FOLDER/.venv/bin/NAME", tool.Name, policy.ToolsFile)
	}
	return ""
}

// isObscure reports whether a tool's program goes on to run code of which none was found.
func isObscure(tool *policy.Tool) bool {
	for path := range tool.Code.Hashes {
		if path != paths.Resolve(tool.Code.Program) {
			return false
		}
	}
	name := filepath.Base(tool.Code.Program)
	launchesProject := matches(launchers, name) && !matches(fetchers, name)
	runsInline := matches(interpreters, name) && hasFlag(tool.Command, inlineFlags)
	return launchesProject || runsInline
}

// launchesEnvironment reports whether a launcher would start a script of a virtual environment that lies in a
// writable folder. Such a script names its interpreter by a whole path, where another interpreter can be put.
func launchesEnvironment(tool *policy.Tool) bool {
	for path := range tool.Code.Hashes {
		if filepath.Base(path) == ".venv" && paths.WithinAny(path, paths.ResolveAll(tool.Command.Write)) {
			program := tool.Code.Program
			return matches(launchers, filepath.Base(program)) && !paths.Within(paths.Resolve(program), path)
		}
	}
	return false
}
