package launch

import (
	"cmp"
	"errors"
	"io/fs"
	"os"
	"slices"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/paths"
	"github.com/behalf-iam/behalf/internal/client/sidecar"
)

// Claude Code writes ~/.claude.json under a lock beside it, which cannot be made in a read-only home, and
// then loses the write. With CLAUDE_CONFIG_DIR it keeps that file within ~/.claude instead. So an agent gets
// a copy there, which follows the person's own. The person's Claude Code never reads that copy, and so
// never starts an MCP server that an agent has added.

const (
	claudeFile = ".claude.json"
	// followedKey has, in the copy, the hash of the person's file when the copy last followed it.
	followedKey = "behalfFollowed"
	// approvedLength is how much of a key Claude Code remembers having asked about.
	approvedLength = 20
	maxClaudeFile  = 64 << 20
)

// prepareClaude brings the copy up to date.
// With a stored key it also answers the question whether to use the placeholder.
func (l *Launch) prepareClaude(env *environment, storedKey bool) error {
	dir := l.known.Path(l.known.State[0], os.Getenv)
	if !paths.IsWritable(dir) {
		return nil
	}
	// The agent writes this folder, and may have left a link in it.
	root, err := os.OpenRoot(dir)
	if err != nil {
		return err
	}
	defer root.Close()
	copied := map[string]any{}
	var before []byte
	info, err := root.Lstat(claudeFile)
	if err == nil && info.Mode().IsRegular() && info.Size() <= maxClaudeFile {
		before, _ = root.ReadFile(claudeFile) // what cannot be read starts afresh
		if codec.Unmarshal(before, &copied) != nil || copied == nil {
			return nil // Claude Code says what is wrong with its file, and offers a backup
		}
		before, _ = codec.Marshal(copied) // it came from JSON
	}
	if os.Getenv(l.known.MovedBy) == "" {
		env.values[l.known.MovedBy] = dir
		followPerson(copied, l.known.Path(claudeFile, os.Getenv), storedKey)
	}
	if storedKey {
		approvePlaceholder(copied)
	}
	after, err := codec.Marshal(copied)
	if err != nil || slices.Equal(before, after) {
		return err
	}
	next := claudeFile + ".behalf"
	if err := root.Remove(next); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return cmp.Or(root.WriteFile(next, after, 0o600), root.Rename(next, claudeFile))
}

// followPerson brings the copy up to the person's own file at path, and keeps the person's key out if a key is stored.
func followPerson(copied map[string]any, path string, storedKey bool) {
	var persons map[string]any
	content, err := paths.ReadFile(path, maxClaudeFile)
	if err != nil || codec.Unmarshal(content, &persons) != nil {
		return
	}
	if hash := codec.Hash(content); copied[followedKey] != hash {
		overlay(copied, persons)
		copied[followedKey] = hash
	}
	key, has := persons["primaryApiKey"].(string)
	if has && storedKey {
		delete(copied, "primaryApiKey")
	} else if has {
		copied["primaryApiKey"] = key
	}
}

// overlay writes one object over another, member by member.
// A list of servers is taken whole, so that a server can be removed.
func overlay(object, over map[string]any) {
	for name, value := range over {
		inner, isObject := value.(map[string]any)
		if own, both := object[name].(map[string]any); both && isObject && name != "mcpServers" {
			overlay(own, inner)
		} else {
			object[name] = value
		}
	}
}

func approvePlaceholder(settings map[string]any) {
	responses, _ := settings["customApiKeyResponses"].(map[string]any)
	if responses == nil {
		responses = map[string]any{"rejected": []any{}}
	}
	approved, _ := responses["approved"].([]any)
	end := sidecar.Placeholder[len(sidecar.Placeholder)-approvedLength:]
	if !slices.ContainsFunc(approved, func(v any) bool { return v == end }) {
		responses["approved"] = append(approved, end)
	}
	settings["customApiKeyResponses"] = responses
}
