package isolate

import (
	"path/filepath"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/base/paths"
)

// Config says what a command is to see. The command can read the rest of the file system as far as its user
// can, apart from the usual places for credentials.
type Config struct {
	// Dir is the working folder. The default is this process's.
	Dir string
	// Env is the person's environment, which says where their things are.
	Env []string
	// Command is the program's path and its arguments.
	Command []string
	// Write names what the command may change besides the working folder.
	// Read names what the command may see although it is usually hidden.
	Write, Read []string
	// State is writable too, and Show readable, but the person named neither, so they uncover nothing that is hidden.
	State, Show []string
	// Hidden names what is hidden unless Write or Read names it too.
	Hidden []string
	// Secret names what is hidden whatever else is said.
	Secret []string
	// GitFiles names further files of git's configuration, which show without their secrets.
	GitFiles []string
	// Layers are folders in which the command's writes go to a place of its own.
	Layers []Layer
	// Exposed has the folders that agents have been able to write, each with the time since when they could.
	Exposed map[string]time.Time

	// Private empties the person's home, apart from toolchains, harmless settings and what is named.
	Private bool
	// Bare empties people's homes and the usual places for data, apart from what is named.
	Bare bool
}

// A Layer is a folder that looks like the person's own. What the command writes there is kept in Store.
type Layer struct {
	Path  string
	Store string
	// Opaque says that the person's own content does not show through. On a file system that cannot be overlaid,
	// that content may fail to show even without Opaque.
	Opaque bool
}

// Writable returns the real paths that the command may change. The working folder is left out if it holds the
// person's home: services start in /, terminals start in the home, and nobody means to give those folders
// away.
func (c *Config) Writable() []string {
	var writable []string
	if dir := paths.Resolve(c.Dir); !c.HoldsHome(dir) {
		writable = append(writable, dir)
	}
	for _, path := range paths.ResolveAll(slices.Concat(c.Write, c.State)) {
		if !slices.Contains(writable, path) {
			writable = append(writable, path)
		}
	}
	return writable
}

// HoldsHome reports whether a real path is the person's home, or above it.
func (c *Config) HoldsHome(path string) bool {
	return path == "/" || slices.ContainsFunc(homes(c.Env), func(home string) bool { return paths.Within(home, path) })
}

// spelling returns path with every link followed but the last. A person who types the name of something
// hidden means to share it, whereas a link that leads there may be an agent's.
func spelling(path string) string {
	path, _ = filepath.Abs(path) // as in Resolve
	return filepath.Join(paths.Resolve(filepath.Dir(path)), filepath.Base(path))
}

// concealed returns where the hidden paths really are, leaving out the paths that the person named.
func (c *Config) concealed(hidden []string) []string {
	var typed []string
	for _, path := range slices.Concat(c.Write, c.Read) {
		typed = append(typed, spelling(path))
	}

	shown := slices.Clone(typed)
	for _, path := range hidden {
		if slices.Contains(typed, spelling(path)) {
			shown = append(shown, paths.Resolve(path))
		}
	}

	// A variable may point at a whole home, which is more than its credentials.
	return slices.DeleteFunc(paths.ResolveAll(hidden), func(path string) bool {
		return slices.Contains(shown, path) || c.HoldsHome(path)
	})
}
