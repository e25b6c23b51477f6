// Package toolcode has a local MCP tool run only the code that a person signed for.
//
// A tool that holds a secret often lies in a project that agents edit. A hash alone would not
// do, since the files could change between the check and their use. So the code is copied as it
// is hashed, the policy names the hash, and the tool's box shows the copy in place of the files.
package toolcode

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/paths"
	"github.com/behalf-iam/behalf/internal/policy"
)

// A reading is what a tool's command says of where its code is.
type reading struct {
	command *policy.Command
	program string
	// dir is the tool's working folder.
	dir string
	// view returns where to look for what the tool will find at a path.
	view func(path string) string
	// named has the words of the command and its variables that name code.
	named []string
	// hasEntry says that one of those words is an argument.
	hasEntry bool
	// paths has the real files and folders of the tool's code.
	paths []string
}

// isSystem reports whether a path belongs to the system's packages, which change with its updates and not by agents.
func isSystem(path string) bool {
	return paths.WithinAny(path, []string{
		"/bin", "/sbin", "/lib", "/lib64", "/etc", "/nix/store", "/snap",
		"/usr/bin", "/usr/sbin", "/usr/lib", "/usr/lib64", "/usr/libexec", "/usr/share",
		"/usr/local/bin", "/usr/local/lib",
	})
}

func matches(pattern, s string) bool {
	return regexp.MustCompile(`^(?:` + pattern + `)$`).MatchString(s)
}

// interpreters run a script, and take nothing from the working folder when they are given the script by its
// whole path.
const interpreters = `python[\d.]*|pypy[\d.]*|node|nodejs|ruby|perl|php|java|sh|bash|dash|zsh`

// launchers look in the working folder for a project, its settings or its packages.
const launchers = `env|npx|npm|pnpm|pnpx|yarn|bunx?|deno|tsx|ts-node|` +
	`uvx?|pipx|poetry|pdm|hatch|pipenv|fastmcp|mcp|go|cargo|bundle|make|dotnet|mvn|gradle`

// fetchers are the launchers that run a package from a registry.
const fetchers = `npx|bunx|pnpx|uvx|pipx`

func isScript(path string) bool {
	info, err := os.Stat(path)
	if err != nil || !info.Mode().IsRegular() {
		return false
	}
	const extensions = `\.(py[cwz]?|[cm]?[jt]sx?|rb|pl|php|jar|dll|sh|go|lua|whl|tgz)`
	return matches(extensions, filepath.Ext(path)) || paths.Shebang(path) != nil
}

// resolveProgram finds a command's program on the server's PATH.
func resolveProgram(c *policy.Command) (string, error) {
	program, err := exec.LookPath(c.Args[0].Text)
	if err != nil {
		return "", fmt.Errorf("its program is not on the server's machine: %w", err)
	}
	return filepath.Abs(program)
}

// read goes by the files as they are now.
func read(c *policy.Command, program string) *reading {
	return readThrough(c, program, func(path string) string { return path })
}

func readThrough(c *policy.Command, program string, view func(string) string) *reading {
	r := &reading{command: c, program: program, dir: "/", view: view}
	if len(c.Write) > 0 {
		r.dir = c.Write[0]
	}
	r.addProgram(program)

	name := filepath.Base(program)
	ofProgram := len(r.named) // the words that the program itself accounts for
	previous := ""
	for i, v := range c.Args[1:] {
		flag, word, joined := strings.Cut(v.Text, "=")
		if !joined {
			flag, word = previous, v.Text
		}
		previous = v.Text

		path := view(r.whole(word))
		awaitsScript := len(r.named) == ofProgram && !joined && isPlainFlag(flag) && matches(interpreters, name)
		switch {
		case word == "":
		case isScript(path), awaitsScript && !paths.IsDir(path) && paths.Exists(path):
			r.addScript(word)
		case flag == "-m" && r.hasModule(word):
			r.add(r.dir)
		case matches(`-cp|-classpath`, flag):
			r.addList(word)
		case paths.IsDir(path) && r.runsFolder(flag, i):
			r.named = append(r.named, word)
			r.addProject(r.whole(word))
		case i == 0 && r.runsProject(word):
			r.addProject(r.dir)
		}
	}

	r.hasEntry = len(r.named) > ofProgram

	searchPaths := []string{"PYTHONPATH", "NODE_PATH", "CLASSPATH", "RUBYLIB", "PERL5LIB", "LD_LIBRARY_PATH", "PATH"}
	for _, variable := range searchPaths {
		r.addList(c.Environment[variable].Text)
	}
	r.paths = paths.Sorted(r.paths)
	return r
}

// hasModule reports whether the working folder has the Python module of this name, or its package.
func (r *reading) hasModule(name string) bool {
	topPackage := strings.Split(name, ".")[0]
	return paths.IsDir(r.view(r.whole(topPackage))) || isScript(r.view(r.whole(name+".py")))
}

// runsProject reports whether a first argument has a launcher run the project in the working folder, as npm
// start does.
func (r *reading) runsProject(word string) bool {
	name := filepath.Base(r.program)
	if !matches(launchers, name) || matches(`pipx|deno`, name) {
		return false
	}
	return matches(`run|start|exec`, word) && len(r.command.Args) <= 3
}

// isPlainFlag reports whether the word after an interpreter's flag, or after none, is its script.
func isPlainFlag(flag string) bool { return matches(`|-[uBIsSEOx]+`, flag) }

// runsFolder reports whether the argument at an index, after a flag, is a project to run and not data.
func (r *reading) runsFolder(flag string, index int) bool {
	name := filepath.Base(r.program)
	if matches(fetchers, name) { // what follows the package is the server's own business
		isPackage := index == 0 || index == 1 && matches(`-y|--yes`, flag)
		return isPackage || matches(`--from|--spec|--with|--with-editable|--package|-p`, flag)
	}
	namesProject := matches(launchers, name) && matches(`--directory|--project|--prefix|--cwd|--dir|-C|run`, flag)
	return namesProject || index == 0 && matches(interpreters, name)
}

// whole returns the path that a word names for the tool.
func (r *reading) whole(word string) string {
	if filepath.IsAbs(word) {
		return word
	}
	return filepath.Join(r.dir, word)
}

func (r *reading) add(path string) {
	if real := paths.Resolve(path); paths.Exists(real) && !isSystem(real) && !isVast(real) {
		r.paths = append(r.paths, real)
	}
}

// isVast reports whether all sorts of things lie in a folder, as in the home or /tmp.
func isVast(dir string) bool {
	home, _ := os.UserHomeDir() // without a home, only the other folders count
	shared := []string{"/", "/tmp", "/var/tmp", "/opt", "/srv", "/usr", "/usr/local"}
	return paths.Within(paths.Resolve(home), dir) || slices.Contains(shared, dir)
}

func (r *reading) addList(list string) {
	for _, word := range filepath.SplitList(list) {
		if word != "" {
			r.named = append(r.named, word)
			r.add(r.whole(strings.TrimSuffix(word, "*")))
		}
	}
}

func (r *reading) addProgram(program string) {
	if prefix := filepath.Dir(filepath.Dir(program)); paths.Exists(filepath.Join(prefix, "pyvenv.cfg")) {
		r.addEnvironment(prefix)
		program = paths.Resolve(program)
		if paths.Within(program, paths.Resolve(prefix)) {
			return
		}
	}

	words := paths.Shebang(program)
	if words == nil {
		r.add(program)
		return
	}
	r.addScript(program)
	if len(words) > 0 && paths.Shebang(words[0]) == nil {
		r.addProgram(words[0])
	}
}

// addEnvironment adds a virtual environment of Python's, and the projects that are installed there in place.
func (r *reading) addEnvironment(prefix string) {
	r.add(prefix)
	for _, path := range installedInPlace(prefix) {
		r.add(path)
	}
}

// installedInPlace returns the folders and packages outside a virtual environment from which it imports.
func installedInPlace(prefix string) (found []string) {
	importPath := regexp.MustCompile(`(?m)^(/[^\n]+)$|: '(/[^']+)'`)
	for _, pattern := range []string{"*.pth", "__editable__*finder.py"} {
		// A prefix with [ in it has no matches.
		files, _ := filepath.Glob(filepath.Join(prefix, "lib", "*", "site-packages", pattern))
		for _, file := range files {
			content, _ := paths.ReadFile(file, 1<<20) // Python would not get far with an unreadable file either
			for _, match := range importPath.FindAllStringSubmatch(string(content), 64) {
				found = append(found, match[1]+match[2])
			}
		}
	}
	return found
}

// addScript adds a script with what it can import: its folder or its package, and the node_modules above.
func (r *reading) addScript(word string) {
	r.named = append(r.named, word)
	script := paths.Resolve(r.whole(word))
	if prefix, rest, ok := strings.Cut(script, "/node_modules/"); ok {
		modules := filepath.Join(prefix, "node_modules")
		if filepath.Base(prefix) == "lib" { // a global package has its own node_modules within it
			parts := strings.Split(rest, "/")
			modules = filepath.Join(modules, parts[0])
			if strings.HasPrefix(parts[0], "@") {
				modules = filepath.Join(modules, parts[1])
			}
		}
		r.add(modules)
		return
	}

	dir := filepath.Dir(script)
	isProgramInBin := filepath.Base(dir) == "bin" && script == paths.Resolve(r.program)
	isArchive := matches(`\.(jar|whl|tgz|pyz)`, filepath.Ext(script))
	if isVast(dir) || isProgramInBin || isArchive {
		r.add(script)
		return
	}

	r.add(dir)
	isJavaScript := matches(`\.[cm]?[jt]sx?`, filepath.Ext(script))
	for above := filepath.Dir(dir); isJavaScript && !isVast(above); above = filepath.Dir(above) {
		r.add(filepath.Join(above, "node_modules"))
		r.add(filepath.Join(above, "package.json"))
	}
	if !filepath.IsAbs(word) && r.loadsMore() {
		r.addProject(r.dir)
	}
}

func (r *reading) addProject(dir string) {
	r.add(dir)
	if paths.Exists(filepath.Join(dir, ".venv", "pyvenv.cfg")) {
		r.addEnvironment(filepath.Join(dir, ".venv"))
	}
}

// searchesDir reports whether the program may take code from its working folder without being told to.
func (r *reading) searchesDir() bool {
	return r.loadsMore() || matches(interpreters, filepath.Base(r.program)) && !r.hasEntry
}

// loadsMore reports whether the program may take code from its working folder even when it is given a script.
func (r *reading) loadsMore() bool {
	name := filepath.Base(r.program)
	return matches(launchers, name) || matches(interpreters, name) && hasFlag(r.command, loadingFlags)
}

const (
	// inlineFlags give an interpreter its code in an argument.
	inlineFlags = `-[a-z]?c|-e|--eval`
	// loadingFlags have an interpreter run code that is in no script of the command.
	loadingFlags = inlineFlags + `|-m|-r|--require|--import|--loader`
)

func hasFlag(c *policy.Command, pattern string) bool {
	return slices.ContainsFunc(c.Args, func(v policy.Value) bool {
		flag, _, _ := strings.Cut(v.Text, "=")
		return matches(pattern, flag)
	})
}

// Fetched returns the package that a command fetches from a registry without naming a version, or "".
func Fetched(c *policy.Command) string {
	if !matches(fetchers, filepath.Base(c.Args[0].Text)) {
		return ""
	}
	for _, v := range c.Args[1:] {
		if word := v.Text; word != "" && word != "run" && !strings.HasPrefix(word, "-") {
			if matches(`.+(@|==)v?\d+\.\d+\.\d+\S*|[./].*`, word) {
				return ""
			}
			return word
		}
	}
	return ""
}
