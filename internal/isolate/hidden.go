package isolate

import (
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/paths"
)

// credentials are the usual places, in a person's home, for what is theirs to use.
func credentials() []string {
	return strings.Fields(`
		.ssh .gnupg .netrc .curlrc .wgetrc .authinfo .authinfo.gpg .pgpass .my.cnf .password-store .1password
		.vault-token .Xauthority .bash_history .zsh_history .python_history .psql_history .mysql_history
		.local/share/fish/fish_history .local/share/keyrings .local/share/kwalletd .local/share/python_keyring
		.config/op .config/sops .config/age .pki .mozilla .config/google-chrome .config/chromium
		.config/BraveSoftware .config/microsoft-edge .config/Slack .aws .azure .boto .s3cfg .gsutil .oci .kube
		.docker .fly .pulumi/credentials.json .databrickscfg .terraformrc .terraform.d/credentials.tfrc.json
		.config/gcloud .config/doctl .config/hcloud .config/rclone .config/helm .config/containers/auth.json
		.config/.wrangler .config/netlify .config/stripe .config/configstore .git-credentials
		.git-credential-cache .gitcookies .config/git/credentials .config/gh .config/hub .config/glab-cli
		.config/github-copilot .pypirc .config/pypoetry/auth.toml .local/share/uv/credentials .cargo/credentials
		.cargo/credentials.toml .gem/credentials .local/share/gem/credentials .m2/settings-security.xml
		.composer/auth.json .config/composer/auth.json .nuget/NuGet .cache/huggingface/token
		.cache/huggingface/stored_tokens`)
}

// browsers are more places for browsers' profiles, among them the places that Snap and Flatpak use.
func browsers() []string {
	return strings.Fields(`
		snap .var/app .config/mozilla .thunderbird .librewolf .zen .config/vivaldi .config/opera
		.config/google-chrome-beta .config/google-chrome-unstable .cache/mozilla .cache/google-chrome
		.cache/chromium .cache/BraveSoftware .cache/microsoft-edge`)
}

// mcpSettings are where other programs keep their MCP servers, with those servers' tokens.
func mcpSettings() []string {
	return strings.Fields(`
		.mcp.json .mcp-auth .cursor/mcp.json .vscode/mcp.json .codeium .continue .copilot .kiro .cline .roo .qwen
		.junie .lmstudio/mcp.json .vscode-server/data .cursor-server/data .config/Claude .config/Code
		.config/VSCodium .config/Cursor .config/Windsurf .config/zed .config/goose .config/amp .config/crush
		.config/JetBrains .config/mcp`)
}

// startupFiles are what shells run as they start, and the usual files that those scripts read. People export
// tokens there.
func startupFiles() []string {
	return strings.Fields(`
		.profile .bashrc .bash_profile .bash_login .bash_logout .bash_aliases .bashrc.local .bashrc.d .zshenv
		.zprofile .zshrc .zlogin .zlogout .zshrc.local .zshrc.d .config/zsh .oh-my-zsh/custom .config/fish
		.config/nushell .kshrc .cshrc .tcshrc .login .xonshrc .xprofile .xsessionrc .pam_environment
		.config/environment.d .env .envrc .secrets .exports`)
}

// locators are variables that move credentials from their usual place.
func locators() []string {
	return strings.Fields(`
		SSH_AUTH_SOCK GNUPGHOME NETRC PGPASSFILE XAUTHORITY KUBECONFIG DOCKER_CONFIG DOCKER_HOST DOCKER_CERT_PATH
		AWS_SHARED_CREDENTIALS_FILE AWS_CONFIG_FILE AWS_WEB_IDENTITY_TOKEN_FILE GOOGLE_APPLICATION_CREDENTIALS
		CLOUDSDK_CONFIG AZURE_CONFIG_DIR AZURE_FEDERATED_TOKEN_FILE GH_CONFIG_DIR`)
}

// homes returns the home that env names, and the account's own home if the two differ.
func homes(env []string) (dirs []string) {
	if dir := lookup(env, "HOME"); dir != "" {
		dirs = append(dirs, paths.Resolve(dir))
	}
	if account, err := user.Current(); err == nil && filepath.IsAbs(account.HomeDir) {
		dirs = append(dirs, paths.Resolve(account.HomeDir))
	}
	return slices.Compact(dirs)
}

// inHome returns where names are in the person's home, also if XDG variables move them.
func inHome(env, names []string) (found []string) {
	movedBy := map[string]string{
		".config/":      "XDG_CONFIG_HOME",
		".local/share/": "XDG_DATA_HOME",
		".cache/":       "XDG_CACHE_HOME",
		".cargo/":       "CARGO_HOME",
		".gradle/":      "GRADLE_USER_HOME",
	}
	dirs := homes(env)
	for _, name := range names {
		for _, dir := range dirs {
			found = append(found, filepath.Join(dir, name))
		}
		for usual, variable := range movedBy {
			if rest, ok := strings.CutPrefix(name, usual); ok && lookup(env, variable) != "" {
				found = append(found, filepath.Join(lookup(env, variable), rest))
			}
		}
	}
	return found
}

func usualSecrets(env []string) []string {
	scripts := inHome(env, startupFiles())
	for _, name := range []string{".zshenv", ".zprofile", ".zshrc", ".zlogin"} {
		if dir := lookup(env, "ZDOTDIR"); dir != "" {
			scripts = append(scripts, filepath.Join(dir, name))
		}
	}

	usual := inHome(env, slices.Concat(credentials(), browsers(), mcpSettings()))
	found := slices.Concat(usual, scripts, sourcedSecrets(env, scripts))
	for _, variable := range locators() {
		for _, path := range filepath.SplitList(strings.TrimPrefix(lookup(env, variable), "unix://")) {
			if filepath.IsAbs(path) && paths.Resolve(path) != os.DevNull { // which is how people say "none"
				found = append(found, path)
			}
		}
	}

	// Keys are often links into a repository of dotfiles.
	for _, dir := range inHome(env, []string{".ssh", ".aws"}) {
		entries, _ := os.ReadDir(dir) // what cannot be listed has no links to follow
		for _, e := range entries {
			if path := filepath.Join(dir, e.Name()); !paths.Within(paths.Resolve(path), paths.Resolve(dir)) {
				found = append(found, path)
			}
		}
	}

	if os.Geteuid() == 0 { // root owns these, and needs no privilege to read them
		keys, _ := filepath.Glob("/etc/ssh/ssh_host_*_key")
		found = append(found, keys...)
		found = append(found, "/etc/shadow", "/etc/shadow-", "/etc/gshadow", "/etc/gshadow-", "/etc/ssl/private")
	}
	return append(found, sockets()...)
}
