// Package settings takes the secrets out of the files in which people configure their tools, and
// leaves the rest meaning the same. Each format is read by its own rules, so a setting goes whole or stays whole.
package settings

import (
	"regexp"
	"strings"
	"unicode"
)

// A Judge tells a secret from a plain setting.
type Judge struct{ value, variable, setting, userinfo *regexp.Regexp }

// NewJudge returns a Judge.
func NewJudge() *Judge {
	return &Judge{
		value: regexp.MustCompile(`://[^/@\s]*:[^/@\s]+@|://[^/@\s]{20,}@|` +
			`PRIVATE KEY-----|\beyJ[\w-]{10,}\.eyJ|(?i:authorization:|password=)|` +
			`\b(gh[pousr]_|github_pat_|glpat-|npm_|pypi-|sk-|[rs]k_live_|xox[a-z]-|hf_|AIza|A[KS]IA)[\w-]{16,}`),
		variable: regexp.MustCompile(
			`(?i)(TOKEN|SECRETS?|PASSWORD|PASSWD|PASSPHRASE|APIKEY|CREDENTIALS?|WEBHOOK)(_|\d|$)|` +
				`(^|_)(KEY|PASS|AUTH|PAT|DSN|COOKIE|JWT|CREDS)(_|\d|$)|_PWD$|^(BW|OP)_SESSION`),
		setting: regexp.MustCompile(
			`(token|password|passwd|passphrase|secret|apikey|privatekey|accesskey|secretkey|bearer|authident|` +
				`(^|_)(pass|pwd|key|pat)|(^|_)_auth|auth_ident|extraheader|cookiefile|` +
				`(^|_|^https?|^git|^no)proxy|proxies|http_headers)$|^smtppass$|proxy_(host|port|user)$`),
		userinfo: regexp.MustCompile(`(https?://)[^/@\s]+@`),
	}
}

// IsSecret reports whether a value is a secret under any name: a URL with a password, a
// private key, a JWT, or a token of a well-known service.
func (j *Judge) IsSecret(value string) bool { return j.value.MatchString(value) }

// NamesSecret reports whether a variable's name says that it holds a secret.
func (j *Judge) NamesSecret(variable string) bool { return j.variable.MatchString(variable) }

// AssignsSecret reports whether a shell script seems to put a secret in a variable.
func (j *Judge) AssignsSecret(script string) bool {
	assignment := regexp.MustCompile(
		`(?m)^\s*(?:export\s+|set\s+-\w+\s+)?([A-Z][A-Z0-9_]*)[= ]["']?[^\s$"'` + "`" + `]{6}`)
	for _, match := range assignment.FindAllStringSubmatch(script, -1) {
		if j.NamesSecret(match[1]) {
			return true
		}
	}
	return j.IsSecret(script)
}

// clean returns a setting's value without any login in a URL, and whether the setting may stay. A proxy is
// dropped as a secret is, since that proxy cannot be reached from inside and would displace the run's proxy.
func (j *Judge) clean(name, value string) (cleaned string, keep bool) {
	cleaned = j.userinfo.ReplaceAllString(value, "$1")
	return cleaned, !j.setting.MatchString(snakeCase(name)) && !j.IsSecret(name) && !j.IsSecret(cleaned)
}

// snakeCase writes npmAuthToken, auth-token and auth.token alike.
func snakeCase(name string) string {
	var words strings.Builder
	previous := ' '
	for _, r := range strings.Trim(name, `"' `) {
		if unicode.IsUpper(r) && unicode.IsLower(previous) || r == '_' && words.Len() == 0 {
			words.WriteByte('_')
		}
		previous = r
		if !unicode.IsLetter(r) && !unicode.IsDigit(r) {
			r = '_'
		}
		words.WriteRune(unicode.ToLower(r))
	}
	return words.String()
}
