package isolate

import (
	"regexp"
	"slices"
	"strings"
)

// secretValue matches what is a secret under any name: a URL with a password, a
// private key, a JWT, and the tokens of well-known services.
const secretValue = `://[^/@\s]*:[^/@\s]+@|://[^/@\s]{20,}@|PRIVATE KEY-----|\beyJ[\w-]{10,}\.eyJ|(?i:authorization:|password=)|` +
	`\b(gh[pousr]_|github_pat_|glpat-|npm_|pypi-|sk-|[rs]k_live_|xox[a-z]-|hf_|AIza|A[KS]IA)[\w-]{16,}`

// Withhold returns env without the variables that look like secrets, and their
// names. It also drops those that lead to the person's agents and daemons.
func Withhold(env []string, pass []string) (kept, withheld []string) {
	name := regexp.MustCompile(`(?i)(TOKEN|SECRETS?|PASSWORD|PASSWD|PASSPHRASE|APIKEY|CREDENTIALS?|WEBHOOK)(_|\d|$)|` +
		`(^|_)(KEY|PASS|AUTH|PAT|DSN|COOKIE|JWT|CREDS)(_|\d|$)|_PWD$|^(BW|OP)_SESSION`)
	value := regexp.MustCompile(secretValue)
	for _, pair := range env {
		switch k, v, _ := strings.Cut(pair, "="); {
		case slices.Contains(pass, k):
			kept = append(kept, pair)
		case slices.Contains([]string{"SSH_AUTH_SOCK", "SSH_AGENT_PID", "GPG_AGENT_INFO", "DBUS_SESSION_BUS_ADDRESS", "DOCKER_HOST"}, k):
		case v == "" || !value.MatchString(v) && (!name.MatchString(k) || strings.HasPrefix(k, "GIT_CONFIG_KEY_")):
			kept = append(kept, pair)
		case strings.HasPrefix(k, "GIT_CONFIG_VALUE_"): // git stops if one that it counts is missing
			kept, withheld = append(kept, k+"="), append(withheld, k)
		default:
			withheld = append(withheld, k)
		}
	}
	slices.Sort(withheld)
	return kept, withheld
}

// redact drops from a configuration file the lines that hold a secret, or that name
// a proxy or a credential helper, neither of which can be reached from inside.
func redact(content []byte) []byte {
	line := regexp.MustCompile(`(?im)^[ \t]*([^\[\s].*)?(token|pass(word|wd|phrase)?|secret|key|bearer|_auth|authident|extraheader|proxy|helper|cookiefile)"?([ \t]*(=|:[^\d\n])|[ \t]+").*\n?`)
	userinfo := regexp.MustCompile(`(https?://)[^/@\s]+@`)
	known := regexp.MustCompile(`(?m)^[^\[\n].*(` + secretValue + `).*\n?`)
	return known.ReplaceAll(userinfo.ReplaceAll(line.ReplaceAll(content, nil), []byte("$1")), nil)
}
