package isolate

import (
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/isolate/settings"
)

// Withhold returns env without the variables that look like secrets, and their
// names. It also drops those that lead to the person's agents and daemons.
func Withhold(env []string, pass []string) (kept, withheld []string) {
	judge := settings.NewJudge()
	for _, pair := range env {
		switch k, v, _ := strings.Cut(pair, "="); {
		case slices.Contains(pass, k):
			kept = append(kept, pair)
		case slices.Contains([]string{"SSH_AUTH_SOCK", "SSH_AGENT_PID", "GPG_AGENT_INFO", "DBUS_SESSION_BUS_ADDRESS", "DOCKER_HOST"}, k):
		case v == "" || !judge.IsSecret(v) && (!judge.NamesSecret(k) || strings.HasPrefix(k, "GIT_CONFIG_KEY_")):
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
