package inventory

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/base/text"
)

const (
	maxDepth   = 12
	maxEntries = 500_000
	maxScanned = 4 << 20
)

// Scan adds the static secrets in the .env files and MCP configurations under dir.
// It follows no link but dir itself. What it cannot read is a note, not an error.
func (inv *Inventory) Scan(dir string) error {
	if info, err := os.Stat(dir); err != nil {
		return fmt.Errorf("cannot scan %s: %w", dir, withoutPath(err))
	} else if !info.IsDir() {
		return fmt.Errorf("%s is not a folder: give --scan the folder that it is in", dir)
	}
	resolved, err := filepath.EvalSymlinks(dir)
	if err == nil {
		resolved, err = filepath.Abs(resolved)
	}
	if err != nil {
		return err
	}
	if inv.key == nil {
		inv.key, inv.scanned = []byte(rand.Text()), map[string]bool{}
	}
	entries, deep := 0, 0
	err = filepath.WalkDir(resolved, func(found string, d fs.DirEntry, err error) error {
		below := strings.TrimPrefix(found, resolved)
		path := filepath.Join(dir, below)
		switch entries++; {
		case entries > maxEntries:
			return fmt.Errorf("%s holds over %d files: scan the folders within it that matter", dir, maxEntries)
		case err != nil && below == "":
			return fmt.Errorf("cannot scan %s: %w", dir, withoutPath(err))
		case err != nil:
			inv.note("%s was not scanned: %v", path, withoutPath(err))
		case below == "":
		case d.IsDir() && (d.Name() == ".git" || d.Name() == "node_modules"):
			return fs.SkipDir
		case d.IsDir() && strings.Count(below, string(filepath.Separator)) > maxDepth:
			deep++
			return fs.SkipDir
		case d.IsDir(), sourceOf(found) == "", inv.scanned[found]:
		case !d.Type().IsRegular():
			inv.note("%s was not scanned: it is a link or a special file", path)
		default:
			inv.scanned[found] = true
			if err := inv.scanFile(path, sourceOf(found), d); err != nil {
				inv.note("%s was not scanned: %v", path, err)
			}
		}
		if len(inv.Items) > maxItems {
			return errTooMany
		}
		return nil
	})
	if deep > 0 {
		inv.note("%s: left out %s over %d deep: name them with --scan", dir, text.Count(deep, "folder", "folders"), maxDepth)
	}
	return err
}

// sourceOf returns env, mcp, or "" for a file that is neither.
func sourceOf(path string) string {
	name := strings.ToLower(filepath.Base(path))
	parts, ext := strings.Split(name, "."), filepath.Ext(name)
	switch {
	case slices.ContainsFunc(parts[1:], func(p string) bool { return slices.Contains([]string{"example", "sample", "template", "dist"}, p) }),
		ext == ".env" && slices.Contains([]string{"example", "sample", "template"}, parts[0]):
		return ""
	case ext == ".env", name == ".envrc", strings.HasPrefix(name, ".env."):
		return "env"
	case (ext == ".json" || ext == ".jsonc") && strings.Contains(name, "mcp"),
		slices.Contains([]string{"claude_desktop_config.json", ".claude.json", "settings.json", "settings.local.json", "opencode.json"}, name):
		return "mcp"
	}
	return ""
}

func (inv *Inventory) scanFile(path, source string, d fs.DirEntry) error {
	info, err := d.Info()
	if err != nil {
		return withoutPath(err)
	}
	b, err := read(path, maxScanned)
	if err != nil {
		return err
	}
	s, err := inv.decode(path, b)
	if err != nil {
		if source != "env" || slices.Contains(b, 0) {
			return err
		}
		s = string(b) // programs load such a file as bytes, so its secrets are live
	}
	var settings []setting
	if source == "env" {
		settings = inv.envSettings(path, s)
	} else if settings, err = mcpSettings(s); err != nil {
		return err
	}
	for _, found := range secrets(settings) {
		it := Item{Source: source, Kind: "secret", Name: found.label, State: Active, Location: path, Fingerprint: inv.fingerprint(found.value)}
		if found.line > 0 {
			it.Location = fmt.Sprintf("%s:%d", path, found.line)
		}
		// A secret is at least as old as the last change to its file.
		it.Rotated = info.ModTime().UTC().Truncate(time.Second)
		inv.Items = append(inv.Items, it)
	}
	return nil
}

// fingerprint uses a key that is forgotten with the Inventory. Any plain hash, however
// slow, would let a report's reader try guesses at a short password.
func (inv *Inventory) fingerprint(value string) string {
	mac := hmac.New(sha256.New, inv.key)
	mac.Write([]byte(value))
	return "fp:" + hex.EncodeToString(mac.Sum(nil)[:6])
}
