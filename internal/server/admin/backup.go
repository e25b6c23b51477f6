package admin

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/base/durable"
	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/log/store"
	"github.com/behalf-iam/behalf/internal/server/settings"
)

const (
	// manifestFile is written last, so a folder without it is no backup.
	manifestFile = "backup.json"
	// backupLog is not where a server would look, so that nothing serves from a backup by accident.
	backupLog = "log.db"
)

// A Backup describes the folder that [BackUp] wrote.
type Backup struct {
	Format  int       `json:"format"`
	Time    time.Time `json:"time"`
	Entries int64     `json:"entries"`
	Root    string    `json:"root"`
	// Files has the SHA-256 of each file. That finds damage where the tree does not reach, as in keys and
	// sealed secrets.
	Files map[string]string `json:"files"`

	// What is not in the folder: the holders of keys, by their use; archives; and what in the home is no plain file.
	Holders  map[string]string `json:"holders,omitempty"`
	Archives []string          `json:"archives,omitempty"`
	Skipped  []string          `json:"skipped,omitempty"`
}

// BackUp copies a home, with its log as it is at one moment, to a new folder, and verifies the copy.
// The server may be running.
func BackUp(ctx context.Context, h home.Home, services keys.Services,
	dir string, now time.Time) (_ *Backup, err error) {
	saved, err := settings.Read(h)
	if err != nil {
		return nil, err
	}
	file, err := LogFile(h)
	if err != nil && !store.IsShared(saved.DB) {
		return nil, fmt.Errorf("%s is not there, so there is no log to back up", store.Describe(saved.Database(h)))
	}
	if dir, err = filepath.Abs(dir); err != nil {
		return nil, err
	}
	if err := os.Mkdir(dir, 0o700); err != nil {
		return nil, fmt.Errorf("%w: name a new folder, in one that exists", err)
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, os.RemoveAll(dir))
		}
	}()
	if within(string(h), dir) {
		return nil, errors.New("a backup in the home would be lost with it: name a folder elsewhere")
	}
	if err := h.NoteBackup(dir); err != nil {
		return nil, err
	}
	b := &Backup{Format: 1, Time: now.UTC().Truncate(time.Second)}
	copied := home.Home(dir)
	// The order matters. What the home's witness has seen must be in the log,
	// and the keys must be no older than the log's checkpoint.
	err = b.copyFolder(ctx, string(h), dir, func(name string) bool {
		source := h.Path(name)
		isLog := file != "" && strings.HasPrefix(source, file)
		return isLog || source == h.Caches() || source == h.Runs() ||
			name == "server" || name == manifestFile || name == backupLog
	})
	if err != nil {
		return nil, err
	}
	err = readLog(ctx, saved.Database(h), func(from store.Reader) error {
		return withStore(ctx, "sqlite:"+copied.Path(backupLog), func(to *store.Store) error {
			return to.Copy(ctx, from, func(r store.Reader) error { return b.addKeys(ctx, h, copied, services, file, r) })
		})
	})
	if err != nil {
		return nil, err
	}
	if b.Files, err = hashFiles(dir); err != nil {
		return nil, err
	}
	return b, home.WriteJSON(copied.Path(manifestFile), b)
}

// within reports whether a folder is below another, through whatever links.
func within(outer, dir string) bool {
	outer, _ = filepath.EvalSymlinks(outer) // both exist
	dir, _ = filepath.EvalSymlinks(dir)
	relative, err := filepath.Rel(outer, dir)
	return err == nil && filepath.IsLocal(relative)
}

// addKeys copies the server's folder, and holds the copy of the log to the copy of the keys.
func (b *Backup) addKeys(ctx context.Context, h, copied home.Home, services keys.Services,
	file string, log store.Reader) error {
	before, err := Keys(h)
	if err != nil {
		return err
	}
	err = b.copyFolder(ctx, h.Server(), copied.Server(), func(name string) bool {
		isLog := strings.HasPrefix(name, "behalf.db") || file != "" && strings.HasPrefix(h.Server(name), file)
		return isLog || name == "address.json" || name == settings.CodeFolder || name == "server.log"
	})
	if err != nil {
		return err
	}
	if after, err := Keys(h); err != nil || !maps.Equal(before, after) {
		return errors.Join(errors.New("one of the server's keys was replaced meanwhile: back up again"), err)
	}
	// The URL may hold a password, and a restored home must not join the database that it was taken from.
	if err := settings.UseDatabase(copied, ""); err != nil {
		return err
	}
	agents, _ := os.ReadDir(copied.Path("agents")) // a home may have none
	for _, agent := range agents {
		if uri, err := keys.ReadURI(copied.Agent(agent.Name())); err == nil {
			before["agent "+agent.Name()] = uri
		}
	}
	b.Holders = map[string]string{}
	for use, uri := range before {
		if keys.HolderOf(uri) != keys.File {
			b.Holders[use] = keys.HolderOf(uri)
		}
	}
	if config, err := h.Config(); err == nil && config.Key.Public != "" && !filepath.IsLocal(config.Key.File) {
		b.Holders["your sign-offs"] = "SSH " + config.Key.File
	}
	tree, err := verifyLog(ctx, copied, services, log)
	if err != nil {
		return fmt.Errorf("the log does not verify against this home's keys (%w): "+
			"keep your earlier backups, and if a key was rotated on another node, back up there", err)
	}
	b.Entries, b.Root = tree.N, tree.Hash.String()
	b.Archives, err = log.ArchiveLocations(ctx)
	return err
}

func (b *Backup) copyFolder(ctx context.Context, from, to string, skip func(name string) bool) error {
	return fs.WalkDir(os.DirFS(from), ".", func(name string, d fs.DirEntry, err error) error {
		source := filepath.Join(from, name)
		switch {
		case errors.Is(err, fs.ErrNotExist):
			return nil // it has just been removed
		case err != nil || ctx.Err() != nil:
			return errors.Join(err, ctx.Err())
		case skip(name) && d.IsDir():
			return fs.SkipDir
		case skip(name) || d.IsDir() || path.Ext(name) == ".lock":
			return nil
		}
		// A link to a file is followed, since that is how keys are often mounted.
		if info, err := os.Stat(source); err != nil || !info.Mode().IsRegular() {
			b.Skipped = append(b.Skipped, source)
			return nil //nolint:nilerr // the caller reports it
		}
		return durable.Copy(source, filepath.Join(to, name))
	})
}

// ArchivePlaces returns the folders and prefixes that hold the archives.
func (b *Backup) ArchivePlaces() (places []string) {
	for _, location := range b.Archives {
		places = append(places, location[:strings.LastIndexAny(location, `/\`)+1])
	}
	slices.Sort(places)
	return slices.Compact(places)
}
