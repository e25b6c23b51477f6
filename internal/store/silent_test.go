//go:build unix

package store_test

import (
	"strings"
	"testing"

	"github.com/behalf-iam/behalf/internal/store"
	. "github.com/behalf-iam/behalf/internal/testkit"
	"github.com/behalf-iam/behalf/internal/testkit/postgres"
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
