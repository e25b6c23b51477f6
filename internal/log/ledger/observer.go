package ledger

import (
	"time"

	"github.com/behalf-iam/behalf/internal/log/store"
)

// An Observer is told how the log is doing. It must not block.
type Observer interface {
	Committed(entries int64, took time.Duration)
	CheckpointFailed()
}

func (l *Ledger) commitObserved(tx *store.Tx, entries int64) error {
	began := time.Now()
	err := tx.Commit()
	if err == nil && l.observer != nil {
		l.observer.Committed(entries, time.Since(began))
	}
	return err
}
