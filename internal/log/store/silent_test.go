//go:build unix

package store_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/dev/testkit/postgres"
	"github.com/behalf-iam/behalf/internal/log/store"
)

func TestAViewGivesUpASilentConnection(t *testing.T) {
	t.Parallel()
	pg := postgres.For(t)
	wire := NewWire(t, pg.Address)
	s := Must(store.Open(t.Context(), strings.Replace(Must(pg.NewDatabase()), pg.Address, wire.Address, 1)))
	defer s.Close()
	defer wire.Reset()
	view := func() error {
		return s.View(t.Context(), func(r store.Reader) error {
			_, err := r.Head(t.Context())
			return err
		})
	}
	Check(view())
	wire.Strand()
	done := make(chan error, 1)
	go func() {
		view() // it may fail, but must end
		done <- view()
	}()
	Eventually(t, "the view has ended", func() bool { return len(done) > 0 })
	Check(<-done)
}

func TestABeatTakesTheHeadFromAFrozenNode(t *testing.T) {
	t.Parallel()
	url := Must(postgres.For(t).NewDatabase())
	s, frozen := Must(store.Open(t.Context(), url)), Must(pgx.Connect(t.Context(), url))
	defer s.Close()
	defer frozen.Close(t.Context())
	Must(frozen.Exec(t.Context(), `BEGIN; LOCK TABLE head IN SHARE ROW EXCLUSIVE MODE`))
	ended := make(chan error, 1)
	go func() { ended <- frozen.PgConn().WaitForNotification(t.Context()) }()
	Eventually(t, "its connection is ended", func() bool {
		s.Beat(t.Context(), "other")
		return len(ended) > 0
	})
	if err := <-ended; err == nil || !strings.Contains(err.Error(), "57P01") {
		t.Errorf("it ended with %v", err)
	}
}

func TestNoPartOfAPasswordIsShown(t *testing.T) {
	for _, url := range []string{"postgres://behalf:p@hidden@127.0.0.1/behalf", "postgres://behalf:12/hidden@127.0.0.1/behalf", "postgres://behalf:hidden@127.0.0.1/behalf"} {
		if _, err := store.Canonical(url); strings.Contains(fmt.Sprint(store.Describe(url), err), "hidden") {
			t.Errorf("%s is shown as %s, with the error %v", url, store.Describe(url), err)
		}
	}
}
