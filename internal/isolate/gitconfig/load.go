package gitconfig

import (
	"cmp"
	"path/filepath"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/paths"
)

const (
	// MaxSize is the size limit of a file.
	MaxSize = 4 << 20
	// maxFiles bounds the files that one Load reads, and so ends a circle of includes.
	maxFiles = 64
)

// A Loaded is what some files say, with all that they include.
type Loaded struct {
	// Entries has the entries of every include, whether or not the include's condition holds.
	Entries Entries
	// Included lists the files that were named, whether or not they exist.
	Included []string
}

// Load reads files, and skips any that git could not read. home stands for a leading tilde.
func Load(home string, files ...string) *Loaded {
	l := new(Loaded)
	for _, file := range files {
		l.load(home, file)
	}
	return l
}

func (l *Loaded) load(home, file string) {
	text, err := paths.ReadFile(file, MaxSize)
	if err != nil {
		return
	}
	parsed, err := Parse(text)
	if err != nil {
		return
	}

	for _, e := range parsed.Entries {
		l.Entries = append(l.Entries, e)
		isInclude := e.Key == "include.path" || e.Pattern() == "includeif.*.path"
		if isInclude && e.Value != "" && len(l.Included) < maxFiles {
			included := Path(e.Value, home, filepath.Dir(file))
			l.Included = append(l.Included, included)
			l.load(home, included)
		}
	}
}

// Path returns where a value leads that is a path, relative to dir.
func Path(value, home, dir string) string {
	if rest, ok := strings.CutPrefix(value, "~/"); ok {
		return filepath.Join(home, rest)
	}
	if filepath.IsAbs(value) {
		return filepath.Clean(value)
	}
	return filepath.Join(dir, value)
}

// PersonsFiles returns the files that apply to all of a person's repositories, in the order in which git reads them.
func PersonsFiles(getenv func(string) string) (files []string) {
	if !(Entry{Value: getenv("GIT_CONFIG_NOSYSTEM")}).True() {
		files = append(files, cmp.Or(getenv("GIT_CONFIG_SYSTEM"), "/etc/gitconfig"))
	}
	if global := getenv("GIT_CONFIG_GLOBAL"); global != "" {
		return append(files, global)
	}
	home := getenv("HOME")
	if home == "" {
		return files
	}
	xdg := cmp.Or(getenv("XDG_CONFIG_HOME"), filepath.Join(home, ".config"))
	return append(files, filepath.Join(xdg, "git", "config"), filepath.Join(home, ".gitconfig"))
}
