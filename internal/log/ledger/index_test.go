package ledger

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/behalf-iam/behalf/internal/dev/must"
	"github.com/behalf-iam/behalf/internal/log/entry"
)

func TestSearchSeesWhatAScanDoes(t *testing.T) {
	path, random := filepath.Join(t.TempDir(), "db"), rand.New(rand.NewPCG(1, 2))
	writers := []*testLog{must.Get(openAt(t, path)), must.Get(openAt(t, path))}
	for round := range 12 {
		entries := make([]*entry.Entry, random.IntN(700))
		for i := range entries {
			entries[i] = &entry.Entry{Type: entry.RequestAllowed, Agent: fmt.Sprint("agent-", random.IntN(300)), Person: fmt.Sprint(random.IntN(3)), Tool: "é"}
		}
		l := writers[random.IntN(2)]
		if round%3 == 0 { // a commit that fails, lost or saved
			l.store.InterceptCommits(func(commit func() error) error {
				if round%2 == 0 {
					must.Do(commit())
				}
				l.store.InterceptCommits(nil)
				return errors.New("the disk is gone")
			})
			_ = l.add(entries...)
		}
		must.Do(l.add(entries...))
	}
	l := must.Get(openAt(t, path))
	var want []Brief
	must.Do(l.Scan(t.Context(), 0, End, false, func(s *Stored) error {
		want = append(want, *BriefOf(must.Get(s.Decode())))
		return nil
	}))
	for _, before := range []int64{End, 3 * blockSize, 2*blockSize + 1, 5, 0} {
		next := min(before, int64(len(want)))
		if reached := must.Get(l.Search(t.Context(), before, func(b *Brief) bool {
			next--
			if b.Time = b.Time.UTC(); *b != want[next] {
				t.Fatalf("got %v, want %v", *b, want[next])
			}
			return true
		})); reached != 0 || next != 0 || len(want) < 4*blockSize {
			t.Errorf("from %d of %d, the search ended at %d", before, len(want), next)
		}
	}
}

func FuzzBlock(f *testing.F) {
	f.Add(encodeBlock([]Brief{{Type: entry.RequestDenied, Time: time.Unix(9, 0)}, {Agent: "bot", Time: time.Unix(1, 0)}}))
	f.Fuzz(func(t *testing.T, block []byte) {
		briefs, again := make([]Brief, 2), make([]Brief, 2)
		if decodeBlock(block, 0, briefs) && (!decodeBlock(encodeBlock(briefs), 0, again) || !slices.Equal(briefs, again)) {
			t.Errorf("%v became %v", briefs, again)
		}
	})
}
