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
	// Private names what is hidden unless Write or Read names it too.
	Private []string
	// Secret names what is hidden whatever else is said.
	Secret []string
}

// credentials are the usual places, in a person's home, for what is theirs to use.
func credentials() []string {
	return strings.Fields(`
		.ssh .gnupg .netrc .authinfo .authinfo.gpg .pgpass .my.cnf .password-store .1password .vault-token .Xauthority
		.bash_history .zsh_history .python_history .psql_history .mysql_history .local/share/fish/fish_history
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
		.config/uv/uv.toml .config/go/env .gradle/gradle.properties .curlrc .wgetrc`)
}

// locators are variables that move credentials from their usual place.
func locators() []string {
	return strings.Fields(`SSH_AUTH_SOCK GNUPGHOME NETRC PGPASSFILE XAUTHORITY KUBECONFIG DOCKER_CONFIG DOCKER_HOST DOCKER_CERT_PATH
		AWS_SHARED_CREDENTIALS_FILE AWS_CONFIG_FILE AWS_WEB_IDENTITY_TOKEN_FILE GOOGLE_APPLICATION_CREDENTIALS CLOUDSDK_CONFIG
		AZURE_CONFIG_DIR AZURE_FEDERATED_TOKEN_FILE GH_CONFIG_DIR`)
}

// scratch are the folders that are replaced by empty ones: where programs put their
// sockets and temporary files.
func scratch() []string { return []string{"/dev", "/run", "/tmp", "/var/run", "/var/tmp"} }

// runDir is where an isolated command finds its files.
const runDir = "/run/behalf"

// A layout is a Config in real, absolute paths.
type layout struct {
	Dir, Home string
	Write     []string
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

func plan(c Config) (*layout, error) {
	dir, err := filepath.Abs(c.Dir)
	if err != nil {
		return nil, fmt.Errorf("finding the working folder: %w", err)
	}
	l := &layout{Dir: Resolve(dir), Home: Resolve(cmp.Or(lookup(c.Env, "HOME"), "/nonexistent")), Redact: map[string][]byte{}}
	named := resolveAll(slices.Concat(c.Write, c.Read))
	secret := resolveAll(c.Secret)
	l.Hide = slices.DeleteFunc(resolveAll(slices.Concat(c.Private, l.usualSecrets(c.Env))), func(path string) bool {
		// A variable may point at a whole home or project, which is more than its credentials.
		return slices.Contains(named, path) || within(l.Home, path)
	})
	for _, path := range append(named, l.Dir) {
		if _, err := os.Stat(path); err != nil {
			return nil, fmt.Errorf("cannot share with the agent: %w", err)
		}
		if withinAny(path, secret) {
			return nil, fmt.Errorf("%s is where behalf or you keep keys, and no agent may see it: use another folder", path)
		}
		if i := slices.IndexFunc(l.Hide, func(dir string) bool { return within(path, dir) }); i >= 0 {
			return nil, fmt.Errorf("%s is within %s, which is hidden from agents: to show all of that, pass --read %[2]s", path, l.Hide[i])
		}
	}
	l.Hide = append(l.Hide, secret...)
	for _, path := range resolveAll(l.inHome(c.Env, mixed())) {
		if content, err := os.ReadFile(path); err == nil && !slices.Contains(named, path) {
			l.Redact[path] = redact(content)
		}
	}

	if l.Write = resolveAll(c.Write); l.Dir != "/" { // where services start, and nobody means to give away
		l.Write = append(l.Write, l.Dir)
	}
	if slices.Contains(l.Write, "/") {
		return nil, fmt.Errorf("an agent that may write all of / is not isolated: name a folder, or use --no-isolate")
	}
	l.Show = slices.Concat(resolveAll(c.Read), l.needed(c))
	l.protect()
	return l, nil
}

// inHome returns where names are in the person's home, also if XDG variables move them.
func (l *layout) inHome(env, names []string) (paths []string) {
	for _, name := range names {
		paths = append(paths, filepath.Join(l.Home, name))
		for usual, variable := range map[string]string{".config/": "XDG_CONFIG_HOME", ".local/share/": "XDG_DATA_HOME", ".cargo/": "CARGO_HOME"} {
			if rest, ok := strings.CutPrefix(name, usual); ok && lookup(env, variable) != "" {
				paths = append(paths, filepath.Join(lookup(env, variable), rest))
			}
		}
	}
	return paths
}

func (l *layout) usualSecrets(env []string) []string {
	paths := l.inHome(env, credentials())
	for _, variable := range locators() {
		for _, path := range filepath.SplitList(strings.TrimPrefix(lookup(env, variable), "unix://")) {
			if filepath.IsAbs(path) {
				paths = append(paths, path)
			}
		}
	}
	// Keys are often links into a repository of dotfiles.
	patterns := []string{filepath.Join(l.Home, ".ssh", "*"), filepath.Join(l.Home, ".aws", "*")}
	for _, pattern := range patterns {
		found, _ := filepath.Glob(pattern) // a home with [ in its name has no matches
		paths = append(paths, slices.DeleteFunc(found, func(path string) bool { return within(Resolve(path), Resolve(filepath.Dir(path))) })...)
	}
	if os.Geteuid() == 0 { // root owns these, and needs no privilege to read them
		keys, _ := filepath.Glob("/etc/ssh/ssh_host_*_key")
		paths = append(append(paths, keys...), "/etc/shadow", "/etc/shadow-", "/etc/gshadow", "/etc/gshadow-", "/etc/ssl/private", "/root/.ssh", "/root/.aws")
	}
	return append(paths, slices.DeleteFunc(sockets(), func(path string) bool { return within(path, runDir) })...)
}

// sockets returns the Unix sockets that are bound now. A read-only file system
// does not keep anyone from connecting to one.
func sockets() (paths []string) {
	table, _ := os.ReadFile("/proc/net/unix") // without /proc there is no isolation either
	for line := range strings.Lines(string(table)) {
		// sssd only answers who a user is, which many programs must know.
		if _, path, ok := strings.Cut(strings.TrimSuffix(line, "\n"), " /"); ok && path != "var/lib/sss/pipes/nss" {
			paths = append(paths, "/"+path)
		}
	}
	slices.Sort(paths)
	return slices.Compact(paths)
}

// needed returns what the command needs to start, and what its arguments name,
// where that lies in a folder that is replaced.
func (l *layout) needed(c Config) (paths []string) {
	candidates := slices.Concat([]string{l.Home}, c.Command, filepath.SplitList(lookup(c.Env, "PATH")))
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
			if withinAny(path, scratch()) && !slices.Contains(scratch(), path) && !within(path, "/dev") && !within(path, runDir) && !within(lookup(c.Env, "XDG_RUNTIME_DIR"), path) {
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
	if self, err := os.Executable(); err == nil {
		paths = append(paths, self)
	}
	dotfiles, _ := filepath.Glob(filepath.Join(l.Home, ".*")) // as in usualSecrets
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
		if lookup(c.Env, variable) == "" && !withinAny(Resolve(filepath.Join(lookup(c.Env, "HOME"), usual)), resolveAll(c.Write)) {
			set[variable] = "/tmp/" + usual
		}
	}
	return set
}
