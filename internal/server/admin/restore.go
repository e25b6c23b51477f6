package admin

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/base/durable"
	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/log/store"
	"github.com/behalf-iam/behalf/internal/server/settings"
)

// maxManifest leaves room for a hundred thousand files or archives.
const maxManifest = 32 << 20

// Restore fills an empty home from a backup, once all of that has verified. The log goes to an empty
// PostgreSQL database, or to the home if dbURL is empty. The backup is only read.
func Restore(ctx context.Context, dir string, h home.Home, services keys.Services,
	dbURL string, now time.Time) (_ *Backup, err error) {
	if dbURL != "" && !store.IsShared(dbURL) {
		return nil, errors.New("a log is restored to the home, or to PostgreSQL: write postgres://USER@HOST/NAME")
	}
	b, err := readManifest(dir)
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(string(h), 0o700); err != nil {
		return nil, err
	}
	// The home may be a volume of its own, so the new home is put together inside it, and not beside it.
	stage := home.Home(h.Path(".restoring"))
	present, err := os.ReadDir(string(h))
	if err != nil {
		return nil, err
	}
	if slices.ContainsFunc(present, func(e fs.DirEntry) bool { return e.Name() != "lost+found" }) {
		return nil, fmt.Errorf("%s is not empty, and a restore overwrites nothing: "+
			"move it away, or name another home with BEHALF_HOME", h)
	}
	if err := os.Mkdir(string(stage), 0o700); err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(string(stage))) }()
	if err := b.unpack(ctx, dir, stage); err != nil {
		return nil, fmt.Errorf("the backup is damaged (%w): restore another", err)
	}
	if err := b.placeLog(ctx, stage, services, dbURL, now); err != nil {
		return nil, err
	}
	staged, err := os.ReadDir(string(stage))
	// config.json is what makes a folder a home, so it comes last.
	for _, last := range []bool{false, true} {
		for _, e := range staged {
			if err == nil && last == (e.Name() == "config.json") {
				err = os.Rename(stage.Path(e.Name()), h.Path(e.Name()))
			}
		}
	}
	if err != nil {
		return nil, err
	}
	return b, durable.SyncFolder(string(h))
}

func readManifest(dir string) (*Backup, error) {
	name := filepath.Join(dir, manifestFile)
	b := new(Backup)
	if info, err := os.Stat(name); err != nil || !info.Mode().IsRegular() || info.Size() > maxManifest {
		return nil, fmt.Errorf("%s is not a folder that behalf backup has finished: name one that has a %s",
			dir, manifestFile)
	}
	if err := home.ReadJSON(name, b); err != nil {
		return nil, err
	}
	if b.Format != 1 {
		return nil, fmt.Errorf("%s was made by a newer behalf: restore it with that", dir)
	}
	return b, nil
}

// unpack checks the copies and not the originals, which could change in between.
func (b *Backup) unpack(ctx context.Context, dir string, stage home.Home) error {
	if b.Files[backupLog] == "" {
		return errors.New("it lists no log")
	}
	for name, want := range b.Files {
		source := filepath.Join(dir, name)
		if info, err := os.Lstat(source); !filepath.IsLocal(name) || err != nil || !info.Mode().IsRegular() {
			return fmt.Errorf("it lacks the file %q", name)
		}
		if err := errors.Join(ctx.Err(), durable.Copy(source, stage.Path(name))); err != nil {
			return err
		}
		if got, err := hashFile(stage.Path(name)); got != want {
			return errors.Join(fmt.Errorf("%q has changed", name), err)
		}
	}
	return nil
}

func (b *Backup) placeLog(ctx context.Context, stage home.Home, services keys.Services,
	dbURL string, now time.Time) error {
	file := stage.Path(backupLog)
	err := readLog(ctx, "sqlite:"+file, func(from store.Reader) error {
		tree, err := verifyLog(ctx, stage, services, from)
		if err == nil && (tree.N != b.Entries || tree.Hash.String() != b.Root) {
			err = errors.New("it is not the one that was backed up")
		}
		if err != nil {
			return fmt.Errorf("the backup's log does not verify (%w): "+
				"restore another, or if the log's key is in a holder, do it where that can be reached", err)
		}
		if dbURL == "" {
			return nil
		}
		return withStore(ctx, dbURL, func(to *store.Store) error { return copyLog(ctx, stage, services, from, to, tree, now) })
	})
	if errors.Is(err, store.ErrNotEmpty) {
		return fmt.Errorf("%s already holds a log, and a restore overwrites nothing: name an empty one",
			store.Describe(dbURL))
	} else if err != nil {
		return err
	}
	if err := settings.UseDatabase(stage, dbURL); err != nil {
		return err
	}
	if dbURL != "" {
		return os.Remove(file)
	}
	return errors.Join(renameLog(file, stage.Server("behalf.db")), durable.SyncFolder(stage.Server()))
}

// hashFiles returns the hash of each file below a folder, by its name with slashes.
func hashFiles(dir string) (map[string]string, error) {
	sums := map[string]string{}
	return sums, fs.WalkDir(os.DirFS(dir), ".", func(name string, d fs.DirEntry, err error) error {
		if err == nil && !d.IsDir() && path.Ext(name) != ".lock" {
			sums[name], err = hashFile(filepath.Join(dir, name))
		}
		return err
	})
}

func hashFile(name string) (string, error) {
	f, err := os.Open(name)
	if err != nil {
		return "", err
	}
	defer f.Close()
	sum := sha256.New()
	_, err = io.Copy(sum, f)
	return hex.EncodeToString(sum.Sum(nil)), err
}
