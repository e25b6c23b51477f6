package inventory

import (
	"regexp"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/isolate"
)

// A setting is a named value in a file.
type setting struct {
	label       string // for the report
	name, value string
	line        int
}

var (
	referencePattern = regexp.MustCompile(`\$\{[^}]*\}|\$\([^)]*\)|\{\{[^}]*\}\}|\{(env|file):[^}]*\}|^\$[A-Za-z_]+$|\B\$[A-Z_][A-Z0-9_]*$|^%\w+%$`)
	defaultPattern   = regexp.MustCompile(`^\$\{\w+:?-([^}]+)\}$`)
	schemePattern    = regexp.MustCompile(`(?i)^(authorization:\s*)?(bearer|basic|token)(\s+|$)`)
	passwordPattern  = regexp.MustCompile(`://[^/@\s]*:([^/@\s]*)@`)
	// Stand-ins, switches, and the ways to point at a secret that is kept elsewhere.
	placeholderPattern = regexp.MustCompile(`(?i)^(<.*>|\[.*\]|true|false|yes|no|on|off|none|null|undefined|todo|tbd|\d{1,4}|` +
		`(change|replace)[-_ ]?(me|this|with).*|(\w+[-_])?(your|insert|enter|paste)[-_ ].*|.*[-_ ]here|placeholder|example|dummy|redacted|` +
		`([\w-]+[-_])?(x{3,}|\*{3,}|\.{3}|…)|(op|vault)://.*|encrypted:.*|(~|\.\.?)/.*|[a-z]:\\.*|/(home|users|etc|var|run|opt|usr|tmp|path)/.*)$`)
	// Names such as TOKEN_URL are about a secret, and are not one.
	aboutPattern = regexp.MustCompile(`(?i)_(FILE|PATH|DIR|ID|NAME|TYPE|MODE|METHOD|PROVIDER|HOST|DOMAIN|ENDPOINT|REGION|TTL|EXPIRY|TIMEOUT|ENABLED|USER|USERNAME|ENV_VAR)$|(TOKEN|AUTH)_UR[LI]$|(PUBLIC|PUBLISHABLE)_KEY$`)
	camelPattern = regexp.MustCompile(`([a-z])([A-Z])`)
)

// literal returns the part of a value that could be a secret, or "". It drops a
// scheme, so that a token has one fingerprint in a header and in a variable.
func literal(value string) string {
	value = schemePattern.ReplaceAllString(strings.TrimSpace(value), "")
	value = defaultPattern.ReplaceAllString(value, "$1")
	core := value
	if m := passwordPattern.FindStringSubmatch(value); m != nil {
		core = m[1]
	}
	if core == "" || referencePattern.MatchString(core) || placeholderPattern.MatchString(core) {
		return ""
	}
	return value
}

// secrets returns the settings that behalf run would withhold from an agent, but
// for those that hold no secret themselves.
func secrets(settings []setting) []setting {
	pairs := make([]string, len(settings))
	for i := range settings {
		s := &settings[i]
		name := camelPattern.ReplaceAllString(strings.NewReplacer("-", "_", ".", "_", "=", "_").Replace(s.name), "${1}_$2")
		if strings.HasSuffix(strings.ToLower(name), "authorization") {
			name = "AUTH"
		} else if aboutPattern.MatchString(name) {
			name = "" // so that the value alone decides
		}
		// Withhold also drops the addresses of daemons, which are no secrets.
		if strings.HasPrefix(name, "SSH_") || strings.HasPrefix(name, "GPG_AGENT") || strings.HasPrefix(name, "DBUS_") {
			name = "_" + strings.TrimSuffix(name, "_AUTH_SOCK")
		}
		s.value = literal(s.value)
		pairs[i] = name + "=" + s.value
	}
	kept, _ := isolate.Withhold(pairs, nil)
	slices.Sort(kept)
	var found []setting
	for i, s := range settings {
		if _, harmless := slices.BinarySearch(kept, pairs[i]); !harmless {
			found = append(found, s)
		}
	}
	return found
}
