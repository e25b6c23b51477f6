package launch

import (
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/client/sidecar"
	"github.com/behalf-iam/behalf/internal/isolate"
	"github.com/behalf-iam/behalf/internal/policy/preset"
	"github.com/behalf-iam/behalf/internal/watch"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// An environment is the variables of an agent's command.
type environment struct {
	values   map[string]string
	withheld []string // the names of secrets that the agent does not get
	passed   []string // names that are passed although they look like secrets
	unset    []string // names that --env gives, and that have no value
}

// newEnvironment withholds the person's secrets. The tools of the grant say which
// variables get a placeholder, or pass because the agent brings its own login.
// named is what --env gave.
func newEnvironment(named []string, tools []api.ToolHint) *environment {
	var pass, pairs []string
	placeholders := map[string]string{}
	for _, tool := range tools {
		for _, name := range variablesOf(tool) {
			if tool.Own {
				pass = append(pass, name)
			} else {
				placeholders[name] = sidecar.Placeholder
			}
		}
	}
	env := &environment{values: map[string]string{}}
	_, secrets := isolate.Withhold(os.Environ(), nil)
	for _, e := range named {
		name, _, assigns := strings.Cut(e, "=")
		_, set := os.LookupEnv(name)
		if !set && !assigns {
			env.unset = append(env.unset, name)
		} else if !assigns && slices.Contains(secrets, name) {
			env.passed = append(env.passed, name)
		}
		pass = append(pass, name)
		if assigns {
			pairs = append(pairs, e)
		}
		delete(placeholders, name)
	}
	kept, withheld := isolate.Withhold(append(os.Environ(), pairs...), pass)
	for _, pair := range kept {
		name, value, _ := strings.Cut(pair, "=")
		env.values[name] = value
	}
	maps.Copy(env.values, placeholders)
	env.withheld = slices.DeleteFunc(withheld, func(name string) bool {
		return placeholders[name] != "" || isSetByRun(name)
	})
	return env
}

// isSetByRun reports whether a run sets a variable, so that its absence is not worth telling the person of.
func isSetByRun(name string) bool {
	value := os.Getenv(name)
	return value == sidecar.Placeholder || strings.HasPrefix(value, watch.CanaryPrefix) ||
		strings.HasSuffix(strings.ToUpper(name), "_PROXY")
}

// variablesOf returns the variables from which a tool's clients take a credential.
func variablesOf(tool api.ToolHint) []string {
	if len(tool.Env) > 0 {
		return tool.Env
	}
	if known := preset.ForHost(tool.Host); known != nil {
		return known.Import[:min(len(known.Import), 1)]
	}
	return nil
}

func (e *environment) get(name string) string { return e.values[name] }

func (e *environment) list() (pairs []string) {
	for _, name := range slices.Sorted(maps.Keys(e.values)) {
		pairs = append(pairs, name+"="+e.values[name])
	}
	return pairs
}

// standIn sets variables, or removes the variables whose value is empty, unless --env has named them.
func (e *environment) standIn(values map[string]string, named []string) {
	for name, value := range values {
		switch {
		case slices.ContainsFunc(named, func(pair string) bool { return strings.HasPrefix(pair+"=", name+"=") }):
		case value == "":
			delete(e.values, name)
		default:
			e.values[name] = value
		}
	}
}
