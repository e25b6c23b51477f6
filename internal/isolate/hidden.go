package isolate

import (
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"strings"
)

// credentials are the usual places, in a person's home, for what is theirs to use.
func credentials() []string {
	return strings.Fields(`
		.ssh .gnupg .netrc .curlrc .wgetrc .authinfo .authinfo.gpg .pgpass .my.cnf .password-store .1password
		.vault-token .Xauthority .bash_history .zsh_history .python_history .psql_history .mysql_history .local/share/fish/fish_history
		.local/share/keyrings .local/share/kwalletd .local/share/python_keyring .config/op .config/sops .config/age .pki
		.mozilla .config/google-chrome .config/chromium .config/BraveSoftware .config/microsoft-edge .config/Slack
		.aws .azure .boto .s3cfg .gsutil .oci .kube .docker .fly .pulumi/credentials.json .databrickscfg .terraformrc
		.terraform.d/credentials.tfrc.json .config/gcloud .config/doctl .config/hcloud .config/rclone .config/helm
		.config/containers/auth.json .config/.wrangler .config/netlify .config/stripe .config/configstore
		.git-credentials .git-credential-cache .gitcookies .config/git/credentials .config/gh .config/hub .config/glab-cli
		.config/github-copilot .pypirc .config/pypoetry/auth.toml .local/share/uv/credentials .cargo/credentials
		.cargo/credentials.toml .gem/credentials .local/share/gem/credentials .m2/settings.xml .m2/settings-security.xml
		.composer/auth.json .config/composer/auth.json .nuget/NuGet .cache/huggingface/token .cache/huggingface/stored_tokens`)
}

// mixed are files that hold settings which clients need, and may hold secrets too.
func mixed() []string {
	return strings.Fields(`.gitconfig .config/git/config .npmrc .yarnrc .yarnrc.yml .bunfig.toml .pip/pip.conf .config/pip/pip.conf
		.config/uv/uv.toml .config/go/env .gradle/gradle.properties`)
}

// locators are variables that move credentials from their usual place.
func locators() []string {
	return strings.Fields(`SSH_AUTH_SOCK GNUPGHOME NETRC PGPASSFILE XAUTHORITY KUBECONFIG DOCKER_CONFIG DOCKER_HOST DOCKER_CERT_PATH
		AWS_SHARED_CREDENTIALS_FILE AWS_CONFIG_FILE AWS_WEB_IDENTITY_TOKEN_FILE GOOGLE_APPLICATION_CREDENTIALS CLOUDSDK_CONFIG
		AZURE_CONFIG_DIR AZURE_FEDERATED_TOKEN_FILE GH_CONFIG_DIR`)
}

// homes returns the home that env names, and the account's own if that is another.
func homes(env []string) (dirs []string) {
	if dir := lookup(env, "HOME"); dir != "" {
		dirs = append(dirs, Resolve(dir))
	}
	if account, err := user.Current(); err == nil && filepath.IsAbs(account.HomeDir) {
		dirs = append(dirs, Resolve(account.HomeDir))
	}
	return slices.Compact(dirs)
}

// inHome returns where names are in the person's home, also if XDG variables move them.
func inHome(env, names []string) (paths []string) {
	dirs := homes(env)
	for _, name := range names {
		for _, dir := range dirs {
			paths = append(paths, filepath.Join(dir, name))
		}
		for usual, variable := range map[string]string{".config/": "XDG_CONFIG_HOME", ".local/share/": "XDG_DATA_HOME", ".cargo/": "CARGO_HOME"} {
			if rest, ok := strings.CutPrefix(name, usual); ok && lookup(env, variable) != "" {
				paths = append(paths, filepath.Join(lookup(env, variable), rest))
			}
		}
	}
	return paths
}

func usualSecrets(env []string) []string {
	paths := inHome(env, credentials())
	for _, variable := range locators() {
		for _, path := range filepath.SplitList(strings.TrimPrefix(lookup(env, variable), "unix://")) {
			if filepath.IsAbs(path) && Resolve(path) != os.DevNull { // which is how people say "none"
				paths = append(paths, path)
			}
		}
	}
	// Keys are often links into a repository of dotfiles.
	for _, dir := range inHome(env, []string{".ssh", ".aws"}) {
		entries, _ := os.ReadDir(dir) // what cannot be listed has no links to follow
		for _, e := range entries {
			if path := filepath.Join(dir, e.Name()); !within(Resolve(path), Resolve(dir)) {
				paths = append(paths, path)
			}
		}
	}
	if os.Geteuid() == 0 { // root owns these, and needs no privilege to read them
		keys, _ := filepath.Glob("/etc/ssh/ssh_host_*_key")
		paths = append(append(paths, keys...), "/etc/shadow", "/etc/shadow-", "/etc/gshadow", "/etc/gshadow-", "/etc/ssl/private")
	}
	return append(paths, sockets()...)
}

// sockets returns the Unix sockets that can be found now. A read-only file system
// does not keep anyone from connecting to one.
func sockets() (paths []string) {
	// The kernel has only the name under which each was bound. OpenSSH and others
	// then rename theirs, so the folder is searched.
	dirs := map[string]bool{}
	table, _ := os.ReadFile("/proc/net/unix") // without /proc there is no isolation either
	for line := range strings.Lines(string(table)) {
		if _, path, ok := strings.Cut(strings.TrimSuffix(line, "\n"), " /"); ok {
			paths, dirs[filepath.Dir("/"+path)] = append(paths, "/"+path), true
		}
	}
	for dir := range dirs {
		entries, _ := os.ReadDir(dir) // it may be gone, or another user's
		for _, e := range entries {
			if e.Type() == os.ModeSocket {
				paths = append(paths, filepath.Join(dir, e.Name()))
			}
		}
	}
	// One that is mounted into a container was bound where that table does not see.
	mounts, _ := os.ReadFile("/proc/self/mountinfo")
	unescape := strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`)
	for line := range strings.Lines(string(mounts)) {
		// The root of a whole file system is no socket, and may be slow to answer.
		if f := strings.Fields(line); len(f) > 4 && f[3] != "/" {
			if info, err := os.Lstat(unescape.Replace(f[4])); err == nil && info.Mode().Type() == os.ModeSocket {
				paths = append(paths, unescape.Replace(f[4]))
			}
		}
	}
	// sssd only answers who a user is, which many programs must know.
	return slices.DeleteFunc(paths, func(path string) bool { return within(path, RunDir) || path == "/var/lib/sss/pipes/nss" })
}
