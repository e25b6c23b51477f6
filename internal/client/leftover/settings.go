package leftover

import (
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/paths"
)

// settingsAt returns the settings that other programs act on by themselves, if a folder's entry is or holds any.
func settingsAt(dir, name string) (found []string) {
	within := ""
	switch name {
	case ".mcp.json", ".envrc", ".vscode", ".devcontainer", ".devcontainer.json", ".zed", ".nvim.lua", ".exrc",
		".dir-locals.el", "mise.toml", ".mise.toml", "mise.local.toml", ".pre-commit-config.yaml", "lefthook.yml",
		".lefthook.yml", "lefthook-local.yml", "opencode.json", "opencode.jsonc", ".aider.conf.yml":
		within = "."
	case ".claude":
		within = "settings.json settings.local.json hooks commands agents skills"
	case ".codex":
		within = "config.toml hooks.json rules"
	case ".gemini":
		within = "settings.json .env commands extensions policies"
	case ".opencode":
		within = "opencode.json opencode.jsonc plugin plugins tool tools command commands"
	case ".cursor":
		within = "mcp.json hooks.json environment.json"
	case ".idea":
		within = "runConfigurations watcherTasks.xml startup.xml tools"
	default:
		if strings.HasSuffix(name, ".code-workspace") {
			within = "."
		}
	}

	for part := range strings.FieldsSeq(within) {
		found = append(found, filepath.Join(dir, name, part))
	}
	return found
}

// maxSettingsFiles bounds what is read in one folder of settings. A change to the rest is known by its time.
const maxSettingsFiles = 5000

// hashSettings returns the hash of each watched file, by its path.
func (s *Snapshot) hashSettings(found *found) map[string]string {
	hashes := map[string]string{}
	for _, top := range slices.Concat(found.settings, s.Watch) {
		if !paths.IsDir(top) {
			if hash := hashSetting(top); hash != "" {
				hashes[top] = hash
			}
			continue
		}

		count := 0
		_ = fs.WalkDir(os.DirFS(top), ".", func(name string, e fs.DirEntry, err error) error { // it returns no error
			count++
			if count > maxSettingsFiles && err == nil && !e.IsDir() {
				hashes[top] = codec.Hash([]byte(hashes[top] + name + stamp(filepath.Join(top, name))))
				return nil
			}
			if err == nil && e.IsDir() && e.Name() == ".git" {
				return fs.SkipDir
			}
			if path := filepath.Join(top, name); err == nil && !e.IsDir() && !isEmpty(path) {
				hashes[path] = hashFile(path)
			}
			return nil
		})
	}
	return hashes
}

// hashSetting leaves out what coding agents write by themselves in their own settings. It
// returns "" for a file that is missing, or that has nothing else.
func hashSetting(path string) string {
	if !paths.Exists(path) {
		return ""
	}

	var document map[string]any
	content, err := paths.ReadFile(path, 64<<20)
	switch name := filepath.Base(path); {
	case err != nil:
	case name == "config.toml":
		err = toml.Unmarshal(content, &document)
	case name == "settings.json" || name == "opencode.json" || name == "opencode.jsonc":
		err = codec.Unmarshal(content, &document)
	case name == ".claude.json":
		if err = codec.Unmarshal(content, &document); err == nil {
			document = mcpServersOf(document)
		}
	default:
		return hashFile(path)
	}
	if err != nil {
		return hashFile(path)
	}

	const selfWritten = `$schema theme model effortLevel model_reasoning_effort skipDangerousModePermissionPrompt
		tui notice projects ui privacy`
	for key := range strings.FieldsSeq(selfWritten) {
		delete(document, key)
	}
	if security, ok := document["security"].(map[string]any); ok { // how Gemini CLI logs in
		delete(security, "auth")
		if len(security) == 0 {
			delete(document, "security")
		}
	}

	encoded, err := codec.Marshal(document)
	switch {
	case err != nil:
		return hashFile(path)
	case len(document) == 0:
		return ""
	}
	return codec.Hash(encoded)
}

// mcpServersOf returns the commands that Claude Code's main file names, by project.
func mcpServersOf(document map[string]any) map[string]any {
	servers := map[string]any{}
	projects, _ := document["projects"].(map[string]any)
	add := func(name string, settings any) {
		object, _ := settings.(map[string]any)
		if own, _ := object["mcpServers"].(map[string]any); len(own) > 0 {
			servers["project "+name] = own
		}
	}
	add("", document)
	for name, settings := range projects {
		add(name, settings)
	}
	return servers
}

func isEmpty(path string) bool {
	info, err := os.Lstat(path)
	return err == nil && info.Mode().IsRegular() && info.Size() == 0
}
