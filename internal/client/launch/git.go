package launch

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/paths"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/client/repo"
	"github.com/behalf-iam/behalf/internal/isolate"
	"github.com/behalf-iam/behalf/internal/isolate/gitconfig"
	"github.com/behalf-iam/behalf/internal/policy/preset"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// git is how the person has git set up, for the working folder.
type git struct {
	repository *repo.Repository // or nil
	// persons is the person's own configuration. config is that configuration with the repository's added.
	persons, config gitconfig.Entries
	// included has the files that the repository's own configuration includes.
	included []string
	signing  repo.Signing
}

// findGit takes no repository that holds the whole home, as a repository of dotfiles does.
func findGit(c *isolate.Config) *git {
	g := &git{repository: repo.Find(paths.Resolve(c.Dir), c.HoldsHome)}
	home := os.Getenv("HOME")
	g.persons = gitconfig.Load(home, gitconfig.PersonsFiles(os.Getenv)...).Entries
	own := gitconfig.Load(home, g.repository.ConfigFiles()...)
	g.config = slices.Concat(g.persons, own.Entries)
	g.included = own.Included
	g.signing = repo.SigningOf(g.config, os.Getenv)
	return g
}

// project returns the folder that stands for the project.
func (g *git) project() string {
	if g.repository != nil && g.repository.WorkTree != "" {
		return g.repository.WorkTree
	}
	return paths.Resolve(".")
}

// share lets the agent commit, and keeps the person's signing key from the agent.
func (g *git) share(c *isolate.Config) {
	if g.signing.Key != "" {
		c.Hidden = append(c.Hidden, g.signing.Key)
		c.Show = append(c.Show, g.signing.Key+".pub")
	}
	for _, key := range []string{"core.excludesfile", "core.attributesfile", "core.hookspath", "commit.template"} {
		if value := g.persons.Last(key).Value; strings.HasPrefix(value, "~/") || filepath.IsAbs(value) {
			c.Show = append(c.Show, gitconfig.Path(value, os.Getenv("HOME"), ""))
		}
	}
	r := g.repository
	if r == nil {
		return
	}
	if r.WorkTree != "" {
		c.Show = append(c.Show, r.WorkTree)
	}
	// git forgets a linked work tree whose .git it cannot see.
	c.Show = append(c.Show, r.Siblings()...)
	c.GitFiles = g.included
	if r.Confirmed && !c.HoldsHome(r.CommonDir) && paths.IsWritable(r.CommonDir) {
		c.State = append(c.State, r.CommonDir)
	}
}

// hasKey reports whether the person has shared what git signs with. named is what --env gave.
func (g *git) hasKey(layout *isolate.Layout, named []string) bool {
	socket := os.Getenv("SSH_AUTH_SOCK")
	switch {
	case g.signing.Keyring:
		return layout.Shows(g.signing.Key) && layout.CanWrite(g.signing.Key)
	case g.signing.Key != "" && layout.Shows(g.signing.Key):
		return true
	}
	return socket != "" && slices.Contains(named, "SSH_AUTH_SOCK") && layout.Shows(socket)
}

// describe returns what the person should know of git in the box. named is what --env gave.
func (g *git) describe(layout *isolate.Layout, named []string) (rows []Row) {
	for _, note := range []string{g.cannotCommit(layout), g.alteredFiles(layout), g.describeSigning(layout, named)} {
		if note != "" {
			rows = append(rows, Row{"git", note})
		}
	}
	return rows
}

func (g *git) cannotCommit(layout *isolate.Layout) string {
	r := g.repository
	if r == nil || r.Confirmed || layout.CanWrite(r.CommonDir) {
		return ""
	}
	return "cannot commit: .git leads to a repository that does not name this folder; " +
		"if that is right, add --write " + text.Quote(r.CommonDir)
}

func (g *git) alteredFiles(layout *isolate.Layout) string {
	r := g.repository
	if r == nil || r.WorkTree == "" {
		return ""
	}
	isGits := func(path string) bool { return paths.Within(path, r.CommonDir) }
	altered := slices.DeleteFunc(layout.Altered(r.WorkTree), isGits)
	if len(altered) == 0 {
		return ""
	}
	return text.Clip(strings.Join(shown(altered), ", "), 300) +
		" would be hidden or lack secrets, so git would fail to add them or would commit them so; " +
		"to share one as it is, add --write " + text.Quote(altered[0])
}

func (g *git) describeSigning(layout *isolate.Layout, named []string) string {
	switch {
	case len(g.signing.On) == 0:
		return ""
	case g.hasKey(layout, named):
		return "signs with your key, which the agent can then use as it likes"
	case paths.WithinAny(paths.Resolve(g.signing.Key), layout.Secret):
		return g.signing.On[0] + " is off for the agent, since that key also signs your grants: its commits are not signed"
	}
	way := `--write "$SSH_AUTH_SOCK" --env SSH_AUTH_SOCK`
	if g.signing.Keyring {
		way = "--write " + text.Quote(g.signing.Key)
	} else if g.signing.Key != "" {
		way = "--read " + text.Quote(g.signing.Key)
	}
	return g.signing.On[0] + " is off for the agent, so its commits are not signed (to share your key: " + way + ")"
}

// settings returns the settings that the agent's git needs, for a grant of some tools.
// layout is nil without a box.
func (g *git) settings(layout *isolate.Layout, tools []api.ToolHint, named []string) gitconfig.Entries {
	// Over HTTP/2, some versions of libcurl ask git for more of an upload that has ended,
	// if the proxy was slow to take its last part. git then waits for ever.
	settings := gitconfig.Entries{{Key: "http.version", Value: "HTTP/1.1"}}
	if layout == nil { // the agent has the person's SSH, and their keys
		return settings
	}
	if !g.hasKey(layout, named) {
		settings = append(settings, g.signing.Off()...)
	}
	hosts, tunnels := gitHosts(tools)
	return append(settings, repo.ToHTTPS(hosts, tunnels, g.config, os.Getenv("HOME"))...)
}

// gitHosts returns the tools' hosts at which git could have a remote: by HTTPS, and by SSH through a tunnel.
func gitHosts(tools []api.ToolHint) (hosts, tunnels []string) {
	for _, tool := range tools {
		known := preset.ForHost(tool.Host)
		switch {
		case tool.Tunnel:
			tunnels = append(tunnels, tool.Hosts()...)
		case known != nil && known.Name == "github":
			hosts = append(hosts, "github.com")
		case known != nil && known.Name == "gitlab", known == nil && !tool.MCP && tool.Cloud == "":
			hosts = append(hosts, tool.Hosts()...)
		}
	}
	return hosts, tunnels
}

// setGit adds settings to the settings that the variables give, which override every file.
func (e *environment) setGit(settings gitconfig.Entries) {
	n, _ := strconv.ParseUint(e.values["GIT_CONFIG_COUNT"], 10, 16) // or there are none
	for _, setting := range settings {
		e.values[fmt.Sprint("GIT_CONFIG_KEY_", n)] = setting.Key
		e.values[fmt.Sprint("GIT_CONFIG_VALUE_", n)] = setting.Value
		n++
	}
	e.values["GIT_CONFIG_COUNT"] = fmt.Sprint(n)
}
