package state_test

import (
	"errors"
	"testing"
	"time"

	"github.com/behalf-iam/behalf/internal/authority/internal/state"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
)

func TestApplyKnowsEveryType(t *testing.T) {
	t.Parallel()
	knows := func(entryType string) bool {
		// Apply may well refuse so bare an entry, but only for another cause than its type.
		_, err := state.New(engines()).Apply(&entry.Entry{Type: entryType, SignOff: new(signoff.SignOff)})
		return !errors.Is(err, state.ErrUnknownType)
	}
	for _, name := range entry.Types() {
		if !knows(name) {
			t.Errorf("Apply has no case for %s", name)
		}
	}
	if knows("grant.invented") {
		t.Error("Apply takes in an entry of a type that does not exist")
	}
}

// Released logs have this sentence, and Apply starts a run's grace period only on these very words.
func TestTheSentenceForALostChannelIsFixed(t *testing.T) {
	t.Parallel()
	const released = "its channel was lost"
	if state.ChannelLost != released {
		t.Errorf("ChannelLost is %q, and released logs say %q", state.ChannelLost, released)
	}

	w := newWorld(t)
	r := w.start("ada", "clerk", "wiki:read")
	r.offline = true
	lapsed := r.caller.Entry(entry.RunLapsed)
	lapsed.Detail = released
	w.batch().Add(lapsed)
	w.restart()

	w.wait(state.Grace)
	w.sweep()
	w.expectEntries(entry.RunEnded, 0)
	w.wait(time.Microsecond)
	w.sweep()
	w.expectEntries(entry.RunEnded, 1)
}
