package isolate

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/behalf-iam/behalf/internal/base/paths"
)

// scratch are the folders in which programs put their sockets and temporary files. Each is replaced by an
// empty folder.
func scratch() []string { return []string{"/dev", "/run", "/tmp", "/var/run", "/var/tmp"} }

// RunDir is where an isolated command finds its files.
const RunDir = "/run/behalf"

// A Layout is a Config in real, absolute paths. A caller may add to it before the command starts.
type Layout struct {
	Dir, Home string
	Write     []string
	// Runtime is where programs expect a folder for their sockets. The command gets an empty folder there.
	Runtime string
	// Empty is replaced as scratch is. With FreezeEmpty, the command cannot write there.
	Empty       []string
	FreezeEmpty bool
	// Show is read-only, and is made visible where scratch, Empty or a layer would have hidden it.
	Show []string
	// Links are made again where they would be missing.
	Links  []paths.Link
	Layers []Layer
	// Frozen maps a path to the folder or file that stands there, read-only, in place of the real content.
	Frozen map[string]string
	// Pinned has read-only folders whose entries stay what they are at the start, whatever is renamed outside.
	Pinned []string

	// Protect is read-only although it lies within Write.
	Protect []string
	// Throwaway has small folders within Write that are replaced by a copy, which ends with the box.
	Throwaway []string
	// Divert has files within Write that are replaced by a link, with its target. The link cannot be removed.
	Divert map[string]string
	// Hide is taken away. Secret is the part of Hide that nothing uncovers.
	Hide, Secret []string
	// Replace has the content that files show in place of their own. The files need not exist.
	Replace map[string][]byte
}

// Plan returns the layout for c, or why the command cannot be given what c says.
func Plan(c Config) (*Layout, error) {
	dir, err := filepath.Abs(c.Dir)
	if err != nil {
		return nil, fmt.Errorf("finding the working folder: %w", err)
	}

	l := &Layout{
		Dir:     paths.Resolve(dir),
		Home:    paths.Resolve(cmp.Or(lookup(c.Env, "HOME"), "/nonexistent")),
		Write:   c.Writable(),
		Frozen:  map[string]string{},
		Divert:  map[string]string{},
		Replace: map[string][]byte{},
	}
	if slices.Contains(l.Write, "/") {
		return nil, errors.New("an agent that may write all of / is not isolated: name a folder, or use --no-isolate")
	}
	if dir := lookup(c.Env, "XDG_RUNTIME_DIR"); paths.Within(filepath.Dir(dir), "/run/user") {
		l.Runtime = filepath.Clean(dir)
	}

	l.Secret = paths.ResolveAll(c.Secret)
	l.Hide = c.concealed(slices.Concat(c.Hidden, usualSecrets(c.Env)))
	if err := l.checkShared(&c); err != nil {
		return nil, err
	}
	l.Hide = paths.Sorted(append(l.Hide, l.Secret...))

	l.empty(&c)
	l.addLayers(&c)
	if err := c.checkLinks(l, dir); err != nil {
		return nil, err
	}
	l.show(&c, dir)
	l.redact(&c)
	l.protect()
	return l, nil
}

func (l *Layout) checkShared(c *Config) error {
	for _, path := range slices.Concat(l.Write, paths.ResolveAll(c.Read), []string{l.Dir}) {
		_, err := os.Stat(path)
		if errors.Is(err, fs.ErrNotExist) {
			return fmt.Errorf("cannot share %s with the agent, since it does not exist: make it first", path)
		}
		if err != nil {
			return fmt.Errorf("cannot share with the agent: %w", err)
		}
		if i := slices.IndexFunc(l.Secret, func(dir string) bool { return paths.Within(path, dir) }); i >= 0 {
			return fmt.Errorf("%s is where behalf or you keep keys, and no agent may see it: use another folder "+
				"(%s is a home of behalf's, a signing key, a backup or an archive)", path, l.Secret[i])
		}
		if i := slices.IndexFunc(l.Hide, func(dir string) bool { return paths.Within(path, dir) }); i >= 0 {
			return fmt.Errorf("the agent would be given %s, but %s is hidden from agents: "+
				"look for a link that leads there, or to show all of it, pass --read %[2]s", path, l.Hide[i])
		}
	}
	return nil
}

func (l *Layout) empty(c *Config) {
	switch {
	case c.Bare:
		l.Empty = append(homes(c.Env), "/home", "/root", "/mnt", "/media", "/srv")
	case c.Private:
		l.Empty = homes(c.Env)
		l.FreezeEmpty = true
	}

	named := paths.ResolveAll(slices.Concat(c.Write, c.Read))
	l.Empty = slices.DeleteFunc(paths.Sorted(paths.ResolveAll(l.Empty)), func(dir string) bool {
		// A service's home may be /, which holds /usr/bin.
		return !paths.IsDir(dir) || paths.Within("/usr/bin", dir) || slices.Contains(named, dir)
	})
}

// addLayers leaves out a layer for a folder that the person shares as it is, or that is hidden.
func (l *Layout) addLayers(c *Config) {
	state := paths.ResolveAll(c.State)
	shared := slices.DeleteFunc(slices.Clone(l.Write), func(path string) bool { return slices.Contains(state, path) })
	for _, layer := range c.Layers {
		real := paths.Resolve(layer.Path)
		switch {
		case paths.WithinAny(real, slices.Concat(shared, l.Hide)), slices.Contains(state, real):
			continue
		case c.HoldsHome(real), c.plantedLink(layer.Path) != nil:
			continue
		case paths.Exists(real) && !paths.IsDir(real):
			continue
		case slices.Contains(scratch(), real), slices.Contains(l.layerPaths(), real):
			continue
		}

		l.Links = append(l.Links, paths.Links(layer.Path)...)
		l.Layers = append(l.Layers, Layer{
			Path:   real,
			Store:  paths.Resolve(layer.Store),
			Opaque: layer.Opaque || c.Private,
		})
	}
}

func (l *Layout) layerPaths() (dirs []string) {
	for _, layer := range l.Layers {
		dirs = append(dirs, layer.Path)
	}
	return dirs
}

// replaced returns the folders whose real content does not show by itself.
func (l *Layout) replaced() []string { return slices.Concat(scratch(), l.Empty, l.layerPaths()) }

// Shows reports whether the command will see the real file at a path.
func (l *Layout) Shows(path string) bool {
	path = paths.Resolve(path)
	if !paths.Exists(path) || paths.WithinAny(path, l.Hide) {
		return false
	}

	// The nearest folder above the file that is shared or replaced decides.
	for ; path != filepath.Dir(path); path = filepath.Dir(path) {
		if slices.Contains(l.Write, path) || slices.Contains(l.Show, path) {
			return true
		}
		if i := slices.Index(l.layerPaths(), path); i >= 0 {
			return !l.Layers[i].Opaque
		}
		if slices.Contains(l.replaced(), path) {
			return false
		}
	}
	return true
}

// CanWrite reports whether the command will be able to write at a path, if only in a layer.
func (l *Layout) CanWrite(path string) bool {
	return paths.WithinAny(paths.Resolve(path), slices.Concat(l.Write, l.layerPaths()))
}

// Altered returns the files within a folder that the command does not see as they are, and that the person could share.
func (l *Layout) Altered(dir string) []string {
	altered := paths.Sorted(slices.AppendSeq(slices.Clone(l.Hide), maps.Keys(l.Replace)))
	return slices.DeleteFunc(altered, func(path string) bool {
		return !paths.Within(path, dir) || paths.WithinAny(path, l.Secret) || !paths.Exists(path)
	})
}

// protect keeps an agent from changing what the person will later run unisolated
// without looking: this program, and their own dotfiles.
func (l *Layout) protect() {
	var protected []string
	if self, err := os.Executable(); err == nil {
		protected = append(protected, self)
	}
	dotfiles, _ := filepath.Glob(filepath.Join(l.Home, ".*")) // a home with [ in its name has no matches

	for _, path := range paths.ResolveAll(append(protected, dotfiles...)) {
		if paths.Exists(path) && paths.WithinAny(path, l.Write) && !slices.Contains(l.Write, path) {
			l.Protect = append(l.Protect, path)
		}
	}
}
