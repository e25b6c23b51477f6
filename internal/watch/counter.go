package watch

import (
	"cmp"
	"math"
	"math/bits"
	"time"

	"github.com/cespare/xxhash/v2"
)

const (
	// minWindows is how many windows with some activity a baseline takes.
	minWindows = 3
	// halfLife is the half-life of a baseline's peak.
	halfLife = 30 * 24 * time.Hour
	// MaxDistinct is about the most different things that a window can tell apart.
	MaxDistinct = 10_000

	seenBits = 1 << 13
)

// A Counter counts in windows, each of which starts with its first event. Only what it has learned is kept.
type Counter struct {
	Since   time.Time `json:"since"`
	Windows int64     `json:"windows"`
	// Peak is the most in a window that had no finding, as it stood at PeakAt.
	Peak   int64     `json:"peak"`
	PeakAt time.Time `json:"peak_at"`
	// Unaccepted is the most in a window that had a finding.
	Unaccepted int64 `json:"unaccepted,omitzero"`

	start time.Time
	value int64
	limit int64 // in this window; 0 is none
	found bool
	// seen has a bit for the hash of each thing, from which their number is estimated.
	seen *[seenBits / 64]uint64
	set  int
}

func (c *Counter) peak(now time.Time) int64 {
	return int64(math.Ceil(float64(c.Peak) * math.Exp2(-max(now.Sub(c.PeakAt), 0).Hours()/halfLife.Hours())))
}

// turn starts a new window if the current window is over.
func (c *Counter) turn(r *Rule, now time.Time) {
	if age := now.Sub(c.start); age >= 0 && age < r.Within {
		return
	}
	if c.Since.IsZero() {
		c.Since = now
	}
	if !c.start.IsZero() && !c.found {
		c.Windows++
		if c.value >= c.peak(c.start) {
			c.Peak = c.value
			c.PeakAt = c.start
		}
	}

	c.start = now
	c.value = 0
	c.found = false
	c.set = 0
	if c.seen != nil {
		clear(c.seen[:])
	}

	c.limit = r.Over
	if r.Times > 0 && (now.Sub(c.Since) < r.Learn || c.Windows < minWindows) {
		c.limit = r.Max
	} else if r.Times > 0 {
		c.limit = min(max(r.Over, r.Times*c.peak(now)), cmp.Or(r.Max, math.MaxInt64))
	}
}

// see counts a thing, unless the window has had that thing.
func (c *Counter) see(parts ...string) {
	if c.seen == nil {
		c.seen = new([seenBits / 64]uint64)
	}
	hash := uint64(0)
	for _, part := range parts {
		hash = bits.RotateLeft64(hash, 21) ^ xxhash.Sum64String(part)
	}

	word := &c.seen[hash%seenBits/64]
	bit := uint64(1) << (hash % 64)
	if *word&bit == 0 {
		*word |= bit
		c.set = min(c.set+1, seenBits-1)
		c.value = int64(math.Round(-seenBits * math.Log1p(-float64(c.set)/seenBits)))
	}
}

// exceeded is true once in a window.
func (c *Counter) exceeded() bool {
	over := c.limit > 0 && c.value > c.limit
	first := over && !c.found
	if over {
		c.found = true
		c.Unaccepted = max(c.Unaccepted, c.value)
	}
	return first
}
