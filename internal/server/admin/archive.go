package admin

import (
	"context"
	"errors"
	"time"

	"github.com/behalf-iam/behalf/internal/ext/archive"
	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/log/ledger"
	"github.com/behalf-iam/behalf/internal/log/store"
	"github.com/behalf-iam/behalf/internal/server/settings"
)

// Archive moves the entries from before a time to a shelf, and tells done of each file. The
// home's server may be running.
func Archive(ctx context.Context, h home.Home, shelf archive.Shelf, before time.Time, done func(*store.Archive)) (err error) {
	saved, err := settings.Read(h)
	if err != nil {
		return err
	}
	signer, err := logSigner(h, saved)
	if err != nil {
		return err
	}
	db, err := store.Open(ctx, saved.Database(h))
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, db.Close()) }()
	archiver := ledger.Archiver{Store: db, Signer: signer, Put: shelf.Put, Get: archive.Get}
	for {
		file, err := archiver.Next(ctx, before)
		if file == nil || err != nil {
			return err
		}
		done(file)
		if err := h.NoteArchives([]string{file.Location}); err != nil {
			return err
		}
	}
}
