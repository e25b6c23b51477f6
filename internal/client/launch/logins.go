package launch

import (
	"bytes"
	"os"
	"slices"
	"strings"

	"github.com/gofrs/flock"
	"github.com/tailscale/hujson"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/durable"
	"github.com/behalf-iam/behalf/internal/base/paths"
	"github.com/behalf-iam/behalf/internal/client/sidecar"
	"github.com/behalf-iam/behalf/internal/isolate/settings"
	"github.com/behalf-iam/behalf/internal/policy/preset"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// This file has a coding agent use the key that behalf has stored, and not a login of its own.

// storedKeys returns the known agent's models whose key behalf has, among the tools of a grant.
func (l *Launch) storedKeys(tools []api.ToolHint) map[string]bool {
	stored := map[string]bool{}
	for _, tool := range tools {
		known := preset.ForHost(tool.Host)
		if l.known != nil && known != nil && !tool.Own && slices.Contains(l.known.Models, known.Name) {
			stored[known.Name] = true
		}
	}
	return stored
}

// hideLogins keeps from the agent its old login to each model whose key behalf has.
// A file that the person names stays as it is.
func (l *Launch) hideLogins(stored map[string]bool) {
	named := paths.ResolveAll(slices.Concat(l.Read, l.Write))
	for _, login := range l.known.Logins {
		path := paths.Resolve(l.known.Path(login.File, os.Getenv))
		if !stored[login.Tool] || slices.Contains(named, path) || !l.layout.Shows(path) {
			continue
		}
		if login.StandIn != "" {
			l.layout.Replace[path] = standIn(login)
		} else if content, changed := withoutLogin(l.layout.Content(path), login); changed {
			l.layout.Replace[path] = content
		}
	}
	for _, path := range paths.ResolveAll(l.statePaths(func(a *preset.Agent) []string { return a.Settings })) {
		mayHoldKeys := len(stored) > 0 && strings.HasSuffix(path, ".conf.yml")
		if mayHoldKeys && l.layout.Shows(path) && !slices.Contains(named, path) {
			l.layout.Replace[path] = settings.NewJudge().Redact(settings.YAML, l.layout.Content(path))
		}
	}
}

func standIn(login preset.Login) []byte {
	return []byte(strings.ReplaceAll(login.StandIn, "${placeholder}", sidecar.Placeholder))
}

// lendLogins makes each login that the agent needs and lacks.
// The login must be a real file, since the agent has the real folder.
func (l *Launch) lendLogins(stored map[string]bool) {
	for _, login := range l.known.Logins {
		if !login.Needed || !stored[login.Tool] {
			continue
		}
		borrowers := flock.New(l.Home.Path("lent-" + l.known.Name + ".lock"))
		_ = borrowers.RLock() // a sub-agent sees no home, and its parent has the lock
		path := l.known.Path(login.File, os.Getenv)
		_ = durable.Create(path, standIn(login)) // the file usually exists; if it cannot be made, the agent asks
		l.lent = append(l.lent, lentLogin{path, standIn(login), borrowers})
	}
}

// A lentLogin is a file that was made for a run, unless the person has a real login there.
type lentLogin struct {
	path    string
	content []byte
	// borrowers is a lock that all the runs share which use the file.
	borrowers *flock.Flock
}

// takeBack removes the file once no run uses it, also if a killed run has left it.
// The person's own copy of the agent would take the file for a login.
func (l lentLogin) takeBack() {
	_ = l.borrowers.Unlock() // exiting would release the lock too
	defer l.borrowers.Close()
	if last, _ := l.borrowers.TryLock(); !last {
		return
	}
	if content, err := paths.ReadFile(l.path, 1<<10); err == nil && bytes.Equal(content, l.content) {
		os.Remove(l.path)
	}
}

// withoutLogin edits a JSON file. A file that cannot be read may hold anything, and comes back empty.
func withoutLogin(content []byte, login preset.Login) (edited []byte, changed bool) {
	var document map[string]any
	plain, err := hujson.Standardize(slices.Clone(content))
	if err != nil || codec.Unmarshal(plain, &document) != nil {
		return []byte("{}"), true
	}
	for _, path := range login.Drop {
		if object, name := member(document, path); object[name] != nil {
			delete(object, name)
			changed = true
		}
	}
	for path, value := range login.Change {
		if object, name := member(document, path); object[name] != nil && object[name] != value {
			object[name] = value
			changed = true
		}
	}
	edited, _ = codec.Marshal(document) // it came from JSON
	return edited, changed
}

// member returns the object that would hold a dotted path, or nil, and the last name of the path.
func member(object map[string]any, path string) (map[string]any, string) {
	names := strings.Split(path, ".")
	for _, name := range names[:len(names)-1] {
		object, _ = object[name].(map[string]any)
	}
	return object, names[len(names)-1]
}
