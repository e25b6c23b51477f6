package isolate

import (
	"os"
	"path/filepath"
	"slices"

	"github.com/behalf-iam/behalf/internal/base/paths"
	"github.com/behalf-iam/behalf/internal/isolate/gitconfig"
	"github.com/behalf-iam/behalf/internal/isolate/settings"
)

// maxSettings is the size limit of a file of settings. A larger file shows as empty.
const maxSettings = 4 << 20

// mixed returns the files that hold settings which clients need, and may hold secrets too, by their paths.
func mixed(env []string) map[string]settings.Format {
	files := map[string]settings.Format{}
	for format, names := range map[settings.Format][]string{
		settings.Git:        {".gitconfig", ".config/git/config"},
		settings.Lines:      {".npmrc", ".yarnrc", ".config/pnpm/rc", ".config/go/env"},
		settings.INI:        {".pip/pip.conf", ".config/pip/pip.conf"},
		settings.Properties: {".gradle/gradle.properties"},
		settings.TOML:       {".bunfig.toml", ".config/uv/uv.toml", ".cargo/config.toml", ".cargo/config"},
		settings.YAML:       {".yarnrc.yml"},
		settings.XML:        {".m2/settings.xml"},
	} {
		for _, path := range inHome(env, names) {
			files[path] = format
		}
	}

	for variable, format := range map[string]settings.Format{
		"GIT_CONFIG_GLOBAL":     settings.Git,
		"NPM_CONFIG_USERCONFIG": settings.Lines,
		"npm_config_userconfig": settings.Lines,
		"GOENV":                 settings.Lines,
		"PIP_CONFIG_FILE":       settings.INI,
		"UV_CONFIG_FILE":        settings.TOML,
	} {
		if path := lookup(env, variable); filepath.IsAbs(path) && !paths.Within(path, RunDir) {
			files[path] = format
		}
	}

	getenv := func(name string) string { return lookup(env, name) }
	for _, path := range gitconfig.Load(getenv("HOME"), gitconfig.PersonsFiles(getenv)...).Included {
		files[path] = settings.Git
	}
	return files
}

// redact has each mixed file show without its secrets, unless the person shares it as it is.
func (l *Layout) redact(c *Config) {
	judge := settings.NewJudge()
	files := mixed(c.Env)
	for _, path := range c.GitFiles {
		if l.Shows(path) {
			files[path] = settings.Git
		}
	}

	for path, format := range files {
		real := paths.Resolve(path)
		if info, err := os.Stat(real); err != nil || !info.Mode().IsRegular() {
			continue
		}
		if paths.WithinAny(real, l.Hide) || len(c.concealed([]string{path})) == 0 {
			continue
		}
		if !l.Shows(real) && (c.Bare || !c.mayFollow(path)) {
			continue
		}

		content, _ := paths.ReadFile(real, maxSettings) // what cannot be read shows as empty
		l.Links = slices.Concat(l.Links, paths.Links(path))
		// git would take a copy in the project for a change, so a file there is replaced only if it must be.
		if paths.WithinAny(real, l.Write) && len(content) > 0 && judge.IsPlain(format, content) {
			l.Protect = append(l.Protect, real)
		} else {
			l.Replace[real] = judge.Redact(format, content)
		}
	}
}

// Content returns what the command will find in a file of settings.
func (l *Layout) Content(path string) []byte {
	if content, replaced := l.Replace[paths.Resolve(path)]; replaced || !l.Shows(path) {
		return content
	}
	content, _ := paths.ReadFile(path, maxSettings) // what cannot be read has no content
	return content
}
