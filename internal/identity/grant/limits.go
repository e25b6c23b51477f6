package grant

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"
)

// Limits bound a grant and all that is delegated from it, together. A zero field
// sets no limit of the grant's own.
type Limits struct {
	// MaxDepth is how many hand-overs may follow this grant.
	MaxDepth *int  `json:"max_depth,omitzero"`
	Uses     int64 `json:"uses,omitzero"` // allowed requests
	Rate     Rate  `json:"rate,omitzero"`
}

// Check reports what is wrong with l.
func (l *Limits) Check() error {
	if l.Uses < 0 || l.MaxDepth != nil && *l.MaxDepth < 0 {
		return errors.New("a limit cannot be negative")
	}
	return nil
}

// Within returns how l, some hand-overs below outer, is plainly wider than that, or nil.
func (l *Limits) Within(outer *Limits, handOvers int) error {
	switch {
	case outer.MaxDepth != nil && handOvers > *outer.MaxDepth:
		return fmt.Errorf("allows %d further hand-overs, and this would be number %d", *outer.MaxDepth, handOvers)
	case outer.MaxDepth != nil && l.MaxDepth != nil && *l.MaxDepth > *outer.MaxDepth-handOvers:
		return fmt.Errorf("leaves %d hand-overs after this one, not %d", *outer.MaxDepth-handOvers, *l.MaxDepth)
	case outer.Uses > 0 && l.Uses > outer.Uses:
		return fmt.Errorf("allows %d uses, not %d", outer.Uses, l.Uses)
	case outer.Rate.Calls > 0 && l.Rate.Calls > 0 && l.Rate.Interval() < outer.Rate.Interval():
		return fmt.Errorf("allows %v, not %v", outer.Rate, l.Rate)
	}
	return nil
}

func (l Limits) String() string {
	var words []string
	if l.Uses > 0 {
		words = append(words, fmt.Sprint("uses: ", l.Uses))
	}
	if l.Rate.Calls > 0 {
		words = append(words, fmt.Sprint("rate: ", l.Rate))
	}
	if l.MaxDepth != nil {
		words = append(words, fmt.Sprint("hand-overs: ", *l.MaxDepth))
	}
	return strings.Join(words, ", ")
}

// A Rate is a bucket that holds Calls, and fills at that many each Per.
type Rate struct {
	Calls int64
	Per   time.Duration
}

func units() map[string]time.Duration {
	return map[string]time.Duration{"s": time.Second, "min": time.Minute, "h": time.Hour, "day": 24 * time.Hour}
}

// Interval returns the time that the bucket takes to regain one call.
func (r Rate) Interval() time.Duration { return r.Per / time.Duration(r.Calls) }

func (r Rate) String() string {
	for name, unit := range units() {
		if unit == r.Per {
			return fmt.Sprintf("%d/%s", r.Calls, name)
		}
	}
	return ""
}

// MarshalText implements [encoding.TextMarshaler].
func (r Rate) MarshalText() ([]byte, error) { return []byte(r.String()), nil }

// UnmarshalText reads a rate such as 60/min.
func (r *Rate) UnmarshalText(b []byte) error {
	calls, unit, _ := strings.Cut(string(b), "/")
	if unit == "m" {
		unit = "min"
	}
	n, err := strconv.ParseInt(calls, 10, 64)
	if err != nil || n < 1 || n > 1_000_000 || units()[unit] == 0 {
		return errors.New("a rate is from 1 to 1000000 calls, a slash, and s, min, h or day, as in 60/min")
	}
	*r = Rate{n, units()[unit]}
	return nil
}
