package repo

import (
	"bytes"
	"cmp"
	"net/url"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/kevinburke/ssh_config"

	"github.com/behalf-iam/behalf/internal/base/paths"
	"github.com/behalf-iam/behalf/internal/isolate/gitconfig"
)

// maxRewrites bounds what a repository's remotes can add to the agent's environment.
const maxRewrites = 32

// ToHTTPS returns the settings that have git use HTTPS in place of SSH, for which a box has neither a key nor
// a route. The settings cover the usual spellings for each of hosts, and each remote in config. Each of
// tunnels is a HOST:PORT that SSH can reach from the box, and is left alone.
func ToHTTPS(hosts, tunnels []string, config gitconfig.Entries, home string) (rewrites gitconfig.Entries) {
	add := func(prefix, host string) {
		e := gitconfig.Entry{Key: "url.https://" + host + "/.insteadof", Value: prefix}
		if !slices.ContainsFunc(rewrites, func(other gitconfig.Entry) bool { return other.Value == prefix }) {
			rewrites = append(rewrites, e)
		}
	}
	realName := aliasesOf(home)
	isTunnelled := func(name, port string) bool {
		return slices.Contains(tunnels, strings.ToLower(name)+":"+cmp.Or(port, "22"))
	}

	urlKeys := []string{"remote.*.url", "remote.*.pushurl", "submodule.*.url"}
	for _, e := range config {
		if !slices.Contains(urlKeys, e.Pattern()) || len(rewrites) == maxRewrites {
			continue
		}
		if prefix, name, port := sshPrefix(e.Value); prefix != "" && !isTunnelled(realName(name), port) {
			add(prefix, httpsHost(realName(name), hosts))
		}
	}

	for _, host := range hosts {
		name := (&url.URL{Host: host}).Hostname()
		if !strings.ContainsAny(name, "*:") && !isTunnelled(name, "") {
			add("git@"+name+":", host)
			add("ssh://git@"+name+"/", host)
		}
	}
	return rewrites
}

// sshPrefix returns what comes before the path in a remote that is reached by SSH, and its host and any port.
func sshPrefix(remote string) (prefix, host, port string) {
	const asURL = `^(?:ssh|git\+ssh|ssh\+git)://(?:[^/@]+@)?([\w.-]+)(?::(\d+))?/`
	const asShorthand = `^(?:[^/@:]+@)?([\w.-]+):/?`
	match := regexp.MustCompile(asURL + "|" + asShorthand).FindStringSubmatch(remote)
	if match == nil {
		return "", "", ""
	}

	end := len(match[0])
	otherScheme := strings.HasPrefix(remote[end-1:], "//")
	remoteHelper := strings.HasPrefix(remote[end:], ":")
	if match[3] != "" && (otherScheme || remoteHelper) {
		return "", "", ""
	}
	return match[0], match[1] + match[3], match[2]
}

// aliasesOf returns a function that gives the real name of a host in the person's SSH configuration.
// People with two accounts write git@github-work:acme/app.
func aliasesOf(home string) func(string) string {
	content, _ := paths.ReadFile(filepath.Join(home, ".ssh", "config"), gitconfig.MaxSize) // many have none
	config, err := ssh_config.Decode(bytes.NewReader(content))
	return func(name string) string {
		if err != nil {
			return name
		}
		if real, _ := config.Get(name, "HostName"); regexp.MustCompile(`^[\w.-]+$`).MatchString(real) {
			return real
		}
		return name
	}
}

// httpsHost returns the tool's host for a name that SSH would connect to. GitHub and GitLab have a second
// name for SSH on port 443.
func httpsHost(name string, hosts []string) string {
	name = strings.ToLower(name)
	switch name {
	case "ssh.github.com":
		return "github.com"
	case "altssh.gitlab.com":
		return "gitlab.com"
	}

	i := slices.IndexFunc(hosts, func(host string) bool { return strings.HasPrefix(host, name+":") })
	if i >= 0 && !slices.Contains(hosts, name) {
		return hosts[i]
	}
	return name
}
