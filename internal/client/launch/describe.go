package launch

import (
	"fmt"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/paths"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/isolate"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// A Row is one line of what a person is shown before they sign.
type Row struct{ Label, Text string }

// Describe returns what the agent will have, under a grant for some tools.
func (l *Launch) Describe(tools []api.ToolHint) (rows []Row) {
	if l.NotIsolated == "" {
		writable := append(shown(l.writable()), "its own /tmp and caches")
		rows = append(rows, Row{"isolated", "can write only " + strings.Join(writable, ", ")})
		if len(l.Read) > 0 {
			rows = append(rows, Row{"", "can also read " + strings.Join(shown(l.Read), ", ")})
		}
		if !l.Box.Private {
			rows = append(rows, Row{"home", "can read all but the usual places for credentials (--private shows less)"})
		}
	}
	return append(rows, l.notable(tools)...)
}

// notable returns the rows that are also worth saying when nobody is asked to sign.
func (l *Launch) notable(tools []api.ToolHint) (rows []Row) {
	if l.Box.Private {
		const private = "private: it sees only the project, toolchains, harmless settings and its own state"
		rows = append(rows, Row{"home", private})
	}
	for _, port := range l.Box.Publish {
		const published = "any program here can reach the agent's server at localhost:%d"
		rows = append(rows, Row{"port", fmt.Sprintf(published, port)})
	}
	for _, port := range l.Box.Reach {
		const reached = "the agent can use this machine's localhost:%d; what passes is neither decided nor logged"
		rows = append(rows, Row{"port", fmt.Sprintf(reached, port)})
	}
	if l.NotIsolated == "" {
		rows = append(rows, l.git.describe(l.layout, l.Env)...)
	}
	env := newEnvironment(l.Env, tools)
	if len(env.withheld) > 0 {
		rows = append(rows, Row{"withheld", strings.Join(env.withheld, " ") + " (--env NAME passes one)"})
	}
	if len(env.passed) > 0 {
		names := strings.Join(env.passed, " ")
		rows = append(rows, Row{"passed", names + " (the agent holds these: it is not token-blind)"})
	}
	return rows
}

// Announce says what the agent has, for a grant that nobody has just been shown.
func (l *Launch) Announce(tools []api.ToolHint) {
	for _, tool := range tools {
		if tool.Own {
			l.say("%s takes the agent's own login: it is not token-blind", tool.Name)
		}
	}
	for _, row := range l.notable(tools) {
		l.say("%s: %s", row.Label, row.Text)
	}
}

// writable returns the folders that the agent may write, but no folder that is within another of them.
func (l *Launch) writable() []string {
	return slices.DeleteFunc(slices.Clone(l.layout.Write), func(path string) bool {
		holds := func(dir string) bool { return dir != path && paths.Within(path, dir) }
		return slices.ContainsFunc(l.layout.Write, holds)
	})
}

func shown(all []string) (short []string) {
	for _, path := range all {
		short = append(short, paths.Tilde(paths.Resolve(path)))
	}
	return short
}

// appArmorRemedy gives only the writing and loading of the profile to root, which never runs this program.
func appArmorRemedy(program string) string {
	return fmt.Sprintf("AppArmor keeps this program from user namespaces; to allow them, run: "+
		"%s apparmor | sudo tee /etc/apparmor.d/%s | sudo apparmor_parser -r",
		text.Quote(program), isolate.AppArmorName(program))
}
