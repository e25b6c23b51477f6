package admin

import (
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/paths"
	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/identity/tpm"
	"github.com/behalf-iam/behalf/internal/log/store"
	"github.com/behalf-iam/behalf/internal/server/settings"
)

// SecretPaths returns what would let a process act as the server of a home, as one of
// its agents or as its person.
func SecretPaths(h home.Home) []string {
	backups := findBackups(os.Getenv("HOME"), ".", "/srv", "/var/backups")
	secret := slices.Concat([]string{string(h)}, h.Copies(), backups)
	if usual, err := home.Find(""); err == nil {
		secret = append(secret, string(usual))
	}
	if config, err := h.Config(); err == nil && filepath.IsAbs(config.Key.File) {
		secret = append(secret, config.Key.File)
	}
	if simulator := tpm.Find(os.Getenv); simulator.IsSocket() {
		secret = append(secret, string(simulator))
	}
	saved, _ := settings.Read(h) // a home without a server has no settings
	if path, err := store.Path(saved.DB); err == nil {
		secret = append(secret, path, path+"-wal", path+"-shm")
	}
	own, _ := Keys(h)
	uris := append(slices.Collect(maps.Values(own)), os.Getenv(keys.Variable))
	agents, _ := os.ReadDir(h.Path("agents")) // a home may have no agents
	for _, agent := range agents {
		uri, _ := keys.ReadURI(h.Agent(agent.Name()))
		uris = append(uris, uri)
	}
	for _, uri := range uris {
		if path := keys.PINFile(uri); path != "" && !slices.Contains(secret, path) {
			secret = append(secret, path)
		}
	}
	return secret
}

// maxSearched bounds the folders in which findBackups looks.
const maxSearched = 4000

// findBackups looks for backups that the home does not know of, because they were moved or are
// another home's. It goes two levels down from each of some folders.
func findBackups(folders ...string) (backups []string) {
	for _, top := range folders {
		level := []string{top}
		searched := 0
		for range 2 {
			var below []string
			for _, dir := range level {
				entries, _ := os.ReadDir(dir) // what cannot be listed is not found by an agent either
				for _, e := range entries {
					if e.IsDir() && e.Name() != "node_modules" && searched < maxSearched {
						below = append(below, filepath.Join(dir, e.Name()))
						searched++
					}
				}
			}
			level = below
			for _, dir := range level {
				if isBackup(dir) {
					backups = append(backups, dir)
				}
			}
		}
	}
	return backups
}

// isBackup reads the manifest, since a project may have files of those names too.
func isBackup(dir string) bool {
	content, err := paths.ReadFile(filepath.Join(dir, manifestFile), 16<<20)
	var b Backup
	if err != nil || codec.Unmarshal(content, &b) != nil {
		return false
	}
	return b.Format > 0 && paths.Exists(filepath.Join(dir, backupLog))
}
