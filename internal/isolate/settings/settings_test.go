package settings

import "testing"

func TestRedactingLeavesTheRestMeaningTheSame(t *testing.T) {
	for name, c := range map[string]struct {
		format     Format
		file, want string
	}{
		"git": {Git, `[user]
	signingKey = ~/.ssh/sign # token = SECRET
[alias]
	token = "!f() { \
		echo a; }; f"
[http] extraHeader = "Authorization: \
SECRET"
	proxy = http://proxy.example
[url "https://SECRET@example.com/"]
	insteadOf = https://example.com/
[url "git@github.com:"]
	insteadOf = https://github.com/
[github]
	oauth = ghp_SECRET0123456789abcdef
[sendemail]
	smtpPass = SECRET
[credential "https://example.com"]
	helper = store
[commit]
	gpgsign
`, `[user]
	signingkey = ~/.ssh/sign
[alias]
	token = "!f() { \t\techo a; }; f"
[url "https://example.com/"]
	insteadof = https://example.com/
[commit]
	gpgsign
`},
		"npm": {Lines, "//r.example/:_authToken=SECRET\n//r.example:8443/a/:_password=\"SECRET\"\n_auth = SECRET\n; old: SECRET\nalways-auth=true\n@acme:registry=https://npm.proxy:8443/\nhttps-proxy=http://p",
			"always-auth=true\n@acme:registry=https://npm.proxy:8443/\n"},
		"yarn 1": {Lines, "\"//r.example/:_authToken\" \"SECRET\"\nregistry \"https://r.example\"\n", "registry \"https://r.example\"\n"},
		"go":     {Lines, "GOPROXY=https://u:SECRET@p.example,direct\nGOPRIVATE=a.example\n", "GOPROXY=https://p.example,direct\nGOPRIVATE=a.example\n"},
		"pip": {INI, "[global]\nextra-index-url =\n    https://u:SECRET@a.example/simple\n    https://b.example/simple\npassword =\n    SECRET\ntimeout: 9\n",
			"[global]\nextra-index-url =\n    https://a.example/simple\n    https://b.example/simple\ntimeout: 9\n"},
		"gradle": {Properties, "signing.key=SECRET\\\nSECRET\nnexusPassword SECRET\nsystemProp.https.proxyHost=p\norg.gradle.jvmargs=-Xmx1g \\\n  -Da=b\n", "org.gradle.jvmargs=-Xmx1g \\\n  -Da=b\n"},
		"bun":    {TOML, "[install]\nregistry = { url = \"https://r.example\", token = \"\"\"\nSECRET\"\"\" }\n", "[install]\n[install.registry]\nurl = 'https://r.example'\n"},
		"yarn 2": {YAML, "npmScopes:\n  acme:\n    npmAuthToken: &t >\n      SECRET\n    npmRegistryServer: https://r.example\n    npmAlwaysAuth: true # SECRET\nother: 010\n",
			"npmScopes:\n    acme:\n        npmRegistryServer: https://r.example\n        npmAlwaysAuth: true\nother: 010\n"},
		"maven": {XML, `<settings><!-- SECRET --><servers><server><id>SECRET</id></server></servers><proxies/><url>https://u:SECRET@m.example</url><gpg.passphrase>SECRET</gpg.passphrase><a/></settings>`,
			`<settings><url>https://m.example</url><a/></settings>`},
		"an alias of a secret": {YAML, "npmAuthToken: &t SECRET\nother: *t\nkept: a\n", "kept: a\n"},
		"not TOML":             {TOML, "token SECRET", ""},
	} {
		if got := string(NewJudge().Redact(c.format, []byte(c.file))); got != c.want {
			t.Errorf("%s became:\n%s\nwant:\n%s", name, got, c.want)
		}
	}
}

func TestScriptsThatSetSecrets(t *testing.T) {
	for script, want := range map[string]bool{
		"export DEPLOY_TOKEN=abcdef123":        true,
		"set -gx API_KEY 'abcdef123'":          true,
		"x=ghp_0123456789abcdef0123":           true,
		"export PATH=$HOME/.cargo/bin:$PATH":   false,
		`NVM_AUTH_TOKEN="$(cat somewhere)"`:    false,
		"# set GITHUB_TOKEN before using this": false,
	} {
		if NewJudge().AssignsSecret(script) != want {
			t.Errorf("%s: want %v", script, want)
		}
	}
}

func TestACarriageReturnEndsALine(t *testing.T) {
	for _, format := range []Format{Lines, INI, Properties} {
		if got := string(NewJudge().Redact(format, []byte("a=1\rtoken=abcdef\rb=2\r"))); got != "a=1\nb=2\n" {
			t.Errorf("format %d gave %q", format, got)
		}
	}
}
