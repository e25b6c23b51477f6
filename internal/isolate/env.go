package isolate

import (
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/isolate/settings"
)

// Withhold returns env without the variables that look like secrets, and the names of those variables. It
// also drops the variables that lead to the person's agents and daemons.
func Withhold(env []string, pass []string) (kept, withheld []string) {
	judge := settings.NewJudge()
	daemons := []string{"SSH_AUTH_SOCK", "SSH_AGENT_PID", "GPG_AGENT_INFO", "DBUS_SESSION_BUS_ADDRESS", "DOCKER_HOST"}
	hasSecretName := func(name string) bool {
		return judge.NamesSecret(name) && !strings.HasPrefix(name, "GIT_CONFIG_KEY_")
	}

	for _, pair := range env {
		name, value, _ := strings.Cut(pair, "=")
		switch {
		case slices.Contains(pass, name):
			kept = append(kept, pair)
		case slices.Contains(daemons, name): // dropped, but not reported as a secret
		case value == "" || !judge.IsSecret(value) && !hasSecretName(name):
			kept = append(kept, pair)
		case strings.HasPrefix(name, "GIT_CONFIG_VALUE_"): // git stops if a variable that it counts is missing
			kept = append(kept, name+"=")
			withheld = append(withheld, name)
		default:
			withheld = append(withheld, name)
		}
	}

	slices.Sort(withheld)
	return kept, withheld
}
