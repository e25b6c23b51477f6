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
	// persons is their own configuration, and config that with the repository's.
	persons, config gitconfig.Entries
	// included has the files that the repository's own configuration includes.
	included []string
	signing  repo.Signing
}

// findGit takes no repository that holds the whole home, as one for dotfiles does.
func findGit(c *isolate.Config) *git {
	g := &git{repository: repo.Find(paths.Resolve(c.Dir), c.HoldsHome)}
	home := os.Getenv("HOME")
	g.persons = gitconfig.Load(home, gitconfig.PersonsFiles(os.Getenv)...).Entries
	own := gitconfig.Load(home, g.repository.ConfigFiles()...)
	g.config, g.included = slices.Concat(g.persons, own.Entries), own.Included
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

// share lets the agent commit, and keeps the person's signing key from it.
func (g *git) share(c *isolate.Config) {
	if g.signing.Key != "" {
		c.Hidden, c.Show = append(c.Hidden, g.signing.Key), append(c.Show, g.signing.Key+".pub")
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
	c.Show, c.GitFiles = append(c.Show, r.Siblings()...), g.included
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

func (g *git) describe(layout *isolate.Layout, named []string) (rows []Row) {
	if r := g.repository; r != nil && !r.Confirmed && !layout.CanWrite(r.CommonDir) {
		rows = append(rows, Row{"git", fmt.Sprintf("cannot commit: .git leads to a repository that does not name this folder; "+
			"if that is right, add --write %s", text.Quote(r.CommonDir))})
	}
	if r := g.repository; r != nil && r.WorkTree != "" {
		altered := slices.DeleteFunc(layout.Altered(r.WorkTree), func(path string) bool { return paths.Within(path, r.CommonDir) })
		if len(altered) > 0 {
			rows = append(rows, Row{"git", fmt.Sprintf("%s would be hidden or lack secrets, so git would fail to add them or would commit them so; "+
				"to share one as it is, add --write %s", text.Clip(strings.Join(shown(altered), ", "), 300), text.Quote(altered[0]))})
		}
	}
	if len(g.signing.On) == 0 {
		return rows
	}
	if g.hasKey(layout, named) {
		return append(rows, Row{"git", "signs with your key, which the agent can then use as it likes"})
	}
	way := `--write "$SSH_AUTH_SOCK" --env SSH_AUTH_SOCK`
	if g.signing.Keyring {
		way = "--write " + text.Quote(g.signing.Key)
	} else if g.signing.Key != "" {
		way = "--read " + text.Quote(g.signing.Key)
	}
	if paths.WithinAny(paths.Resolve(g.signing.Key), layout.Secret) {
		return append(rows, Row{"git", g.signing.On[0] + " is off for the agent, since that key also signs your grants: its commits are not signed"})
	}
	return append(rows, Row{"git", g.signing.On[0] + " is off for the agent, so its commits are not signed (to share your key: " + way + ")"})
}

// settings returns those that the agent's git needs, for a grant of some tools. layout is nil without a box.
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

// setGit adds settings to those that the variables give, which override every file.
func (e *environment) setGit(settings gitconfig.Entries) {
	n, _ := strconv.ParseUint(e.values["GIT_CONFIG_COUNT"], 10, 16) // or there are none
	for _, setting := range settings {
		e.values[fmt.Sprint("GIT_CONFIG_KEY_", n)], e.values[fmt.Sprint("GIT_CONFIG_VALUE_", n)] = setting.Key, setting.Value
		n++
	}
	e.values["GIT_CONFIG_COUNT"] = fmt.Sprint(n)
}
