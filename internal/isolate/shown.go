package isolate

import (
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/paths"
)

// This file says what shows within a folder that is replaced.

// toolchains are the places in a home for compilers, runtimes and their version managers.
func toolchains() []string {
	return strings.Fields(`
		.nvm .fnm .volta .nodenv .npm-global .bun/bin .deno/bin .local/share/fnm .cache/node/corepack
		.cache/ms-playwright .pyenv .local/lib .local/pipx .local/share/pipx .local/share/uv/python .pixi
		miniconda3 anaconda3 miniforge3 micromamba .rustup .cargo/bin .goenv .gvm sdk .sdkman .jenv .jdks .rbenv
		.rvm .local/share/gem/ruby .dotnet .ghcup .opam .asdf .local/share/mise .nix-profile .linuxbrew`)
}

// toolchainVariables are the variables that move a toolchain elsewhere.
func toolchainVariables() []string {
	return strings.Fields(`
		GOROOT JAVA_HOME RUSTUP_HOME PYENV_ROOT NVM_DIR VIRTUAL_ENV CONDA_PREFIX ASDF_DATA_DIR MISE_DATA_DIR
		MAVEN_HOME GRADLE_HOME ANDROID_HOME UV_PYTHON_INSTALL_DIR PLAYWRIGHT_BROWSERS_PATH`)
}

// harmless are settings that hold no secret.
func harmless() []string {
	return strings.Fields(`
		.gitignore .gitignore_global .gitattributes .config/git/ignore .config/git/attributes .editorconfig
		.inputrc .terminfo .tool-versions .nvmrc .node-version .python-version .ruby-version .config/ruff
		.config/rustfmt .m2/toolchains.xml`)
}

// maxPrograms bounds the links that are followed in one folder of the PATH.
const maxPrograms = 1000

func (l *Layout) show(c *Config, dir string) {
	l.Show = paths.ResolveAll(c.Read)
	for _, path := range slices.Concat(c.Write, c.Read, c.State, []string{dir}) {
		l.Links = append(l.Links, paths.Links(path)...)
	}

	replaced := l.replaced()
	for _, path := range slices.Concat(c.Show, l.needed(c)) {
		if !c.mayFollow(path) {
			continue
		}
		l.Links = append(l.Links, paths.Links(path)...)
		real := paths.Resolve(path)
		if !paths.WithinAny(real, replaced) || slices.Contains(replaced, real) {
			continue
		}
		// /run holds secrets and sockets that an argument must not bring in whole.
		reserved := paths.WithinAny(real, []string{"/dev", RunDir}) ||
			paths.Within(lookup(c.Env, "XDG_RUNTIME_DIR"), real)
		if !reserved && !paths.WithinAny(real, l.Hide) {
			l.Show = append(l.Show, real)
		}
	}

	l.Show = paths.Sorted(l.Show)
	l.Links = slices.DeleteFunc(l.Links, func(link paths.Link) bool { return !paths.WithinAny(link.Path, replaced) })
}

// needed returns what the command needs to start and to work.
func (l *Layout) needed(c *Config) []string {
	var named []string
	for i, arg := range c.Command {
		_, value, _ := strings.Cut(arg, "=")
		for _, path := range []string{arg, value} {
			if !filepath.IsAbs(path) && !strings.HasPrefix(path, "../") {
				continue
			}
			// An argument may be a prompt that someone else wrote, so an argument opens no private home.
			if i == 0 || !c.Private || !paths.WithinAny(paths.Resolve(path), slices.Concat(l.Empty, l.layerPaths())) {
				named = append(named, path)
			}
		}
	}

	folders := filepath.SplitList(lookup(c.Env, "PATH"))
	folders = slices.DeleteFunc(folders, func(dir string) bool { return !filepath.IsAbs(dir) })
	needed := slices.Concat([]string{lookup(c.Env, "HOME"), l.Dir}, named, folders)
	programs := slices.Clone(c.Command[:min(len(c.Command), 1)])
	if !c.Bare {
		needed = slices.Concat(needed, inHome(c.Env, toolchains()), inHome(c.Env, harmless()))
		for _, variable := range toolchainVariables() {
			needed = append(needed, lookup(c.Env, variable))
		}
		programs = append(programs, l.linkedPrograms(c, folders)...)
	}

	for _, path := range slices.Concat(named, folders) {
		needed = append(needed, installation(path)...)
	}
	for _, program := range programs {
		if c.mayFollow(program) {
			needed = append(needed, program)
			needed = append(needed, installation(paths.Resolve(program))...)
			needed = append(needed, installation(program)...) // a virtual environment's python is a link
		}
	}
	return slices.DeleteFunc(needed, func(path string) bool { return path == "" })
}

// linkedPrograms returns the links and the scripts' interpreters in those folders of the PATH that are in a
// replaced folder. npm, pipx and uv install a program elsewhere, and link it into such a folder.
func (l *Layout) linkedPrograms(c *Config, folders []string) (programs []string) {
	for _, dir := range folders {
		if !paths.WithinAny(paths.Resolve(dir), l.replaced()) && !paths.Within(dir, l.Home) {
			continue
		}
		entries, _ := os.ReadDir(dir) // a PATH often names folders that are not there
		for _, e := range entries[:min(len(entries), maxPrograms)] {
			path := filepath.Join(dir, e.Name())
			if e.Type()&os.ModeSymlink != 0 && isProgram(path) {
				programs = append(programs, path)
			}
			if !c.Private || c.exposure(path) != "" { // an agent's script could name any program
				continue
			}
			if words := paths.Shebang(path); len(words) > 0 && filepath.IsAbs(words[0]) && isProgram(words[0]) {
				programs = append(programs, words[0])
			}
		}
	}
	return paths.Sorted(programs)
}

func isProgram(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.Mode().IsRegular() && info.Mode()&0o100 != 0
}

// installation returns the rest of what was installed with a program.
func installation(path string) []string {
	if prefix, _, ok := strings.Cut(path, "/node_modules/"); ok {
		return []string{prefix + "/node_modules"}
	}
	if prefix, _, ok := strings.Cut(path+"/", "/bin/"); ok {
		return []string{
			prefix + "/bin", prefix + "/lib", prefix + "/lib64", prefix + "/libexec", prefix + "/pyvenv.cfg",
		}
	}
	return nil
}
