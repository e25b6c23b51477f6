package isolate

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// Config says what a command is to see. The rest of the file system it can read,
// as far as its user can, apart from the usual places for credentials.
type Config struct {
	// Dir is the working folder. The default is ours.
	Dir string
	// Env is the person's environment, which says where their things are.
	Env []string
	// Command is the program's path and its arguments.
	Command []string
	// Write names what it may change besides the working folder. Read names what it
	// may see of that which is usually hidden.
	Write, Read []string
	// State is writable too, but the person did not name it, so it uncovers nothing.
	State []string
	// Private names what is hidden unless Write or Read names it too.
	Private []string
	// Secret names what is hidden whatever else is said.
	Secret []string
	// Bare empties people's homes and the usual places for data, apart from what is named.
	Bare bool
	// Stdio, if set, is the command's standard files in place of ours. It then has no terminal.
	Stdio []*os.File
}

// scratch are the folders that are replaced by empty ones: where programs put their
// sockets and temporary files.
func scratch() []string { return []string{"/dev", "/run", "/tmp", "/var/run", "/var/tmp"} }

// RunDir is where an isolated command finds its files.
const RunDir = "/run/behalf"

// A layout is a Config in real, absolute paths.
type layout struct {
	Dir, Home string
	Write     []string
	// Empty is replaced as scratch is, each folder before what is in it.
	Empty []string
	// Show is read-only. It is made visible where scratch would have hidden it.
	Show []string
	// Protect is read-only although it lies within Write.
	Protect []string
	Hide    []string
	// Redact is replaced by its content without secrets.
	Redact map[string][]byte
}

func within(path, dir string) bool {
	return path == dir || strings.HasPrefix(path, strings.TrimSuffix(dir, "/")+"/")
}

func withinAny(path string, dirs []string) bool {
	return slices.ContainsFunc(dirs, func(dir string) bool { return within(path, dir) })
}

// Resolve makes a path absolute and follows its links, as far as it exists.
func Resolve(path string) string {
	path, _ = filepath.Abs(path) // it fails only without a working folder, which plan reports
	if real, err := filepath.EvalSymlinks(path); err == nil || path == filepath.Dir(path) {
		return cmp.Or(real, path)
	}
	return filepath.Join(Resolve(filepath.Dir(path)), filepath.Base(path))
}

func resolveAll(paths []string) (real []string) {
	for _, path := range paths {
		real = append(real, Resolve(path))
	}
	return real
}

// spelling returns path with every link followed but the last. A person who types
// the name of something hidden means it; a link that leads there may be an agent's.
func spelling(path string) string {
	path, _ = filepath.Abs(path) // as in Resolve
	return filepath.Join(Resolve(filepath.Dir(path)), filepath.Base(path))
}

// Writable returns the real paths that the command may change. The working folder
// is not one if it holds the person's home: services start in /, terminals start
// in the home, and nobody means to give those away.
func (c *Config) Writable() []string {
	paths := resolveAll(slices.Concat(c.Write, c.State))
	if dir := Resolve(c.Dir); !c.HoldsHome(dir) && !slices.Contains(paths, dir) {
		paths = slices.Insert(paths, 0, dir)
	}
	return paths
}

// HoldsHome reports whether a real path is the person's home, or above it.
func (c *Config) HoldsHome(path string) bool {
	return path == "/" || slices.ContainsFunc(homes(c.Env), func(home string) bool { return within(home, path) })
}

func plan(c Config) (*layout, error) {
	dir, err := filepath.Abs(c.Dir)
	if err != nil {
		return nil, fmt.Errorf("finding the working folder: %w", err)
	}
	l := &layout{Dir: Resolve(dir), Home: Resolve(cmp.Or(lookup(c.Env, "HOME"), "/nonexistent")), Write: c.Writable(), Redact: map[string][]byte{}}
	var typed []string
	for _, path := range slices.Concat(c.Write, c.Read) {
		typed = append(typed, spelling(path))
	}
	// concealed returns where paths really are, but for those that the person named.
	concealed := func(paths []string) []string {
		shown := slices.Clone(typed)
		for _, path := range paths {
			if slices.Contains(typed, spelling(path)) {
				shown = append(shown, Resolve(path))
			}
		}
		// A variable may point at a whole home, which is more than its credentials.
		return slices.DeleteFunc(resolveAll(paths), func(path string) bool { return slices.Contains(shown, path) || c.HoldsHome(path) })
	}
	secret := resolveAll(c.Secret)
	l.Hide = concealed(slices.Concat(c.Private, usualSecrets(c.Env)))
	for _, path := range slices.Concat(l.Write, resolveAll(c.Read), []string{l.Dir}) {
		if _, err := os.Stat(path); err != nil {
			return nil, fmt.Errorf("cannot share with the agent: %w", err)
		}
		if withinAny(path, secret) {
			return nil, fmt.Errorf("%s is where behalf or you keep keys, and no agent may see it: use another folder", path)
		}
		if i := slices.IndexFunc(l.Hide, func(dir string) bool { return within(path, dir) }); i >= 0 {
			return nil, fmt.Errorf("the agent would be given %s, but %s is hidden from agents: look for a link that leads there, or to show all of it, pass --read %[2]s", path, l.Hide[i])
		}
	}
	l.Hide = slices.Compact(slices.Sorted(slices.Values(append(l.Hide, secret...))))
	for _, path := range concealed(inHome(c.Env, mixed())) {
		if content, err := os.ReadFile(path); err == nil && !withinAny(path, l.Hide) {
			l.Redact[path] = redact(content)
		}
	}

	if slices.Contains(l.Write, "/") {
		return nil, fmt.Errorf("an agent that may write all of / is not isolated: name a folder, or use --no-isolate")
	}
	if c.Bare {
		l.Empty = slices.Compact(slices.Sorted(slices.Values(resolveAll(append(homes(c.Env), "/home", "/root", "/mnt", "/media", "/srv")))))
		l.Empty = slices.DeleteFunc(l.Empty, func(dir string) bool {
			info, err := os.Stat(dir)
			return err != nil || !info.IsDir() || within("/usr/bin", dir) // as a service's home may be
		})
	}
	l.Show = slices.Concat(resolveAll(c.Read), l.needed(c))
	l.protect()
	return l, nil
}

// needed returns what the command needs to start, and what its arguments name,
// where that lies in a folder that is replaced.
func (l *layout) needed(c Config) (paths []string) {
	candidates := slices.Concat([]string{l.Home, l.Dir}, c.Command, filepath.SplitList(lookup(c.Env, "PATH")))
	for _, arg := range c.Command {
		_, value, _ := strings.Cut(arg, "=")
		candidates = append(candidates, value)
	}
	for _, path := range slices.Clone(candidates) {
		// A program in PREFIX/bin has the rest of itself in PREFIX/lib.
		if prefix, _, ok := strings.Cut(path+"/", "/bin/"); ok {
			candidates = append(candidates, prefix+"/bin", prefix+"/lib", prefix+"/pyvenv.cfg")
		}
	}
	for _, path := range candidates {
		if !filepath.IsAbs(path) && !strings.HasPrefix(path, "../") {
			continue
		}
		path, _ = filepath.Abs(path) // there is a working folder
		info, err := os.Stat(path)
		if err != nil || !info.IsDir() && !info.Mode().IsRegular() {
			continue
		}
		for _, path := range []string{path, Resolve(path)} {
			// /run holds secrets and sockets that an argument must not bring in whole.
			if replaced := append(scratch(), l.Empty...); withinAny(path, replaced) && !slices.Contains(replaced, path) && !within(path, "/dev") && !within(path, RunDir) && !within(lookup(c.Env, "XDG_RUNTIME_DIR"), path) {
				paths = append(paths, path)
			}
		}
	}
	return paths
}

// protect keeps an agent from changing what the person will later run unisolated
// without looking: this program, a repository's hooks, and their own dotfiles.
func (l *layout) protect() {
	paths := []string{filepath.Join(l.Dir, ".git", "hooks")}
	if slices.Contains(l.Write, l.Dir) {
		_ = os.Mkdir(paths[0], 0o750) // so that the agent cannot; it may exist, or there may be no repository
	}
	if self, err := os.Executable(); err == nil {
		paths = append(paths, self)
	}
	dotfiles, _ := filepath.Glob(filepath.Join(l.Home, ".*")) // a home with [ in its name has no matches
	for _, path := range resolveAll(append(paths, dotfiles...)) {
		if _, err := os.Stat(path); err == nil && withinAny(path, l.Write) && !slices.Contains(l.Write, path) {
			l.Protect = append(l.Protect, path)
		}
	}
}

// Caches returns variables that move well-known caches from the read-only home
// to the private temporary folder, unless the person has set them or made them writable.
func Caches(c Config) map[string]string {
	set := map[string]string{"TMPDIR": "/tmp"}
	for variable, usual := range map[string]string{"GOCACHE": ".cache/go-build", "npm_config_cache": ".npm", "PIP_CACHE_DIR": ".cache/pip", "UV_CACHE_DIR": ".cache/uv"} {
		if lookup(c.Env, variable) == "" && !withinAny(Resolve(filepath.Join(lookup(c.Env, "HOME"), usual)), c.Writable()) {
			set[variable] = "/tmp/" + usual
		}
	}
	return set
}
