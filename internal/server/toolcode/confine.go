package toolcode

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/paths"
	"github.com/behalf-iam/behalf/internal/isolate"
	"github.com/behalf-iam/behalf/internal/policy"
)

// This file has a tool's box show the signed copies, and has the tool's command use them. An agent may be
// changing the real files meanwhile, so nothing here goes by what is found within a signed path.

// movedDir is where a tool finds the copy of code that lies in a folder which the tool writes. A copy mounted
// in place would move with the path under it when an agent renames that path.
const movedDir = isolate.RunDir + "/code"

// A confinement says where one tool finds its code.
type confinement struct {
	store *Store
	tool  *policy.Tool
	// signed has the paths of the tool's code. moved says that the tool runs that code from movedDir.
	signed []string
	moved  bool
}

// Plan returns the layout for a tool with signed code, and has its command, which is about to start, use the copies.
func (s *Store) Plan(tool *policy.Tool, config isolate.Config, command *isolate.Command) (*isolate.Layout, error) {
	c := &confinement{store: s, tool: tool, signed: slices.Sorted(maps.Keys(tool.Code.Hashes))}
	config.Read = slices.DeleteFunc(slices.Clone(config.Read), func(path string) bool {
		return c.isSigned(c.locate(path))
	})
	l, err := isolate.Plan(config)
	if err != nil {
		return nil, err
	}

	c.moved = slices.ContainsFunc(c.signed, func(path string) bool { return paths.WithinAny(path, l.Write) })
	c.mount(l, &config)

	r := readThrough(tool.Command, tool.Code.Program, c.view)
	if matches(interpreters, filepath.Base(r.program)) && !r.hasEntry && !hasFlag(tool.Command, loadingFlags) {
		return nil, errors.New("its script is not where it was signed")
	}
	if err := c.redirect(r, command); err != nil {
		return nil, err
	}

	if r.searchesDir() {
		l.Dir = "/"
		if dir := c.locate(r.dir); slices.Contains(c.signed, dir) {
			l.Dir = c.inBox(dir)
		}
	}

	command.Env = c.variables(command.Env, &config)
	return l, nil
}

func (c *confinement) isSigned(path string) bool { return paths.WithinAny(path, c.signed) }

// locate follows the links of a path until the path is within signed code. From there on, the copy's own
// links count.
func (c *confinement) locate(path string) string {
	path = filepath.Clean(path)
	if c.isSigned(path) || path == filepath.Dir(path) {
		return path
	}
	path = filepath.Join(c.locate(filepath.Dir(path)), filepath.Base(path))
	if c.isSigned(path) {
		return path
	}
	return paths.Resolve(path)
}

// view returns where the store has what the tool will find at a path.
func (c *confinement) view(path string) string {
	path = c.locate(path)
	for _, signed := range slices.Backward(c.signed) { // the nearest first
		if paths.Within(path, signed) {
			return c.copyOf(signed) + strings.TrimPrefix(path, signed)
		}
	}
	return path
}

func (c *confinement) copyOf(signed string) string {
	return paths.Resolve(c.store.copyOf(c.tool.Code.Hashes[signed]))
}

// inBox returns the path by which the tool reaches a path that locate returned.
func (c *confinement) inBox(path string) string {
	if c.moved && c.isSigned(path) {
		return movedDir + path
	}
	return path
}

func (c *confinement) mount(l *isolate.Layout, config *isolate.Config) {
	for _, path := range c.signed {
		if c.moved { // all the code is moved, so that each part finds the others
			l.Frozen[movedDir+path] = c.copyOf(path)
		}
		if paths.WithinAny(path, l.Write) && (slices.Contains(l.Write, path) || !paths.Exists(path)) {
			continue
		}
		l.Frozen[path] = c.copyOf(path)
		for dir := filepath.Dir(path); dir != "/"; dir = filepath.Dir(dir) {
			if l.Shows(dir) && !l.CanWrite(dir) && !c.isSigned(dir) && config.AgentsCouldWrite(dir) {
				l.Pinned = append(l.Pinned, dir)
			}
		}
	}

	// What is shown as it is must not lie on top of a copy.
	frozen := slices.Collect(maps.Keys(l.Frozen))
	l.Show = slices.DeleteFunc(l.Show, func(path string) bool { return paths.WithinAny(path, frozen) })
}

// redirect gives each path of code as it really is, so that no link on the way can be changed.
func (c *confinement) redirect(r *reading, command *isolate.Command) (err error) {
	toCopy := func(word string) string {
		if !slices.Contains(r.named, word) {
			return word
		}
		path := c.locate(r.whole(word))
		if isScript(path) && !c.isSigned(path) && !isSystem(path) {
			err = fmt.Errorf("%s is not the code that was signed for it", path)
		}
		return c.inBox(path)
	}

	for _, words := range [][]string{command.Args[1:], command.Env} {
		for i, word := range words {
			words[i] = replacePaths(word, toCopy)
		}
	}

	program := c.tool.Code.Program
	if !isSystem(program) {
		// A virtual environment's program keeps its own name, since Python finds the environment by that name.
		program = c.locate(program)
		if !c.isSigned(program) && !isSystem(program) {
			return fmt.Errorf("%s is not the program that was signed for it", program)
		}
	}

	command.Args[0] = c.inBox(program)
	words := paths.Shebang(c.view(program))
	if c.moved && len(words) > 0 && c.isSigned(c.locate(words[0])) {
		command.Args = slices.Concat([]string{c.inBox(c.locate(words[0]))}, words[1:], command.Args)
	}
	command.Path = command.Args[0]
	return err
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
	list = strings.Join(parts, string(filepath.ListSeparator))
	if assigns {
		return name + "=" + list
	}
	return list
}

// variables takes off the PATH the folders in which an agent could have put a program,
// and has Python look in a moved copy before it looks where a project is installed.
func (c *confinement) variables(env []string, config *isolate.Config) []string {
	const separator = string(os.PathListSeparator)
	values := map[string]string{}
	for _, pair := range env {
		name, value, _ := strings.Cut(pair, "=")
		values[name] = value
	}

	var folders []string
	for _, dir := range filepath.SplitList(values["PATH"]) {
		switch {
		case !filepath.IsAbs(dir):
		case c.isSigned(c.locate(dir)):
			folders = append(folders, c.inBox(c.locate(dir)))
		case isSystem(dir) || paths.Within(dir, movedDir) || !config.AgentsCouldWrite(dir):
			folders = append(folders, dir)
		}
	}
	values["PATH"] = strings.Join(folders, separator)

	if imports := c.importFolders(); c.moved && len(imports) > 0 {
		pythonPath := strings.Join(imports, separator) + separator + values["PYTHONPATH"]
		values["PYTHONPATH"] = strings.TrimSuffix(pythonPath, separator)
	}

	if filepath.Base(c.tool.Code.Program) == "uv" { // uv can write nothing in a copy
		if slices.ContainsFunc(c.signed, func(path string) bool { return filepath.Base(path) == ".venv" }) {
			values["UV_NO_SYNC"] = "1"
		} else {
			values["UV_PROJECT_ENVIRONMENT"] = "/tmp/.venv"
		}
	}

	env = nil
	for _, name := range slices.Sorted(maps.Keys(values)) {
		env = append(env, fmt.Sprint(name, "=", values[name]))
	}
	return env
}

// importFolders returns where the box has the projects that the tool's virtual environments have installed in place.
func (c *confinement) importFolders() (folders []string) {
	for _, signed := range c.signed {
		for _, path := range installedInPlace(c.copyOf(signed)) {
			path = c.locate(path)
			if !c.isSigned(path) {
				continue
			}
			if paths.Exists(filepath.Join(c.view(path), "__init__.py")) { // a package, and not the folder that holds it
				folders = append(folders, filepath.Dir(c.inBox(path)))
			} else {
				folders = append(folders, c.inBox(path))
			}
		}
	}
	return folders
}
