package admin

import (
	"context"
	"errors"
	"time"

	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/log/ledger"
	"github.com/behalf-iam/behalf/internal/log/store"
	"github.com/behalf-iam/behalf/internal/server/settings"
)

// A Destination keeps files that are written once, such as a folder or a bucket.
type Destination interface {
	// Put stores a file durably, and returns its location.
	Put(ctx context.Context, name string, content []byte) (location string, err error)
	// Get returns the file at a location. A file is read back before its entries leave the database.
	Get(ctx context.Context, location string) ([]byte, error)
}

// Archive moves the entries from before a time to a destination, and tells done of each file. The
// home's server may be running.
func Archive(ctx context.Context, h home.Home, services keys.Services,
	to Destination, before time.Time, done func(*store.Archive)) (err error) {
	saved, err := settings.Read(h)
	if err != nil {
		return err
	}
	signer, err := logSigner(settings.Ring(h, services), saved)
	if err != nil {
		return err
	}
	db, err := store.Open(ctx, saved.Database(h))
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, db.Close()) }()
	archiver := ledger.Archiver{Store: db, Signer: signer, Put: to.Put, Get: to.Get}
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
