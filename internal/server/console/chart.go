package console

import (
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/behalf-iam/behalf/internal/authority"
)

// A period is the stretch of time that the chart can show.
type period struct {
	Name, Words string
	step        time.Duration
	steps       int
	layout      string
}

func periods() []period {
	return []period{{"1h", "the last hour", time.Minute, 60, "15:04"}, {"10m", "the last ten minutes", 10 * time.Second, 60, "15:04:05"},
		{"24h", "the last day", 30 * time.Minute, 48, "15:04"}, {"7d", "the last week", 3 * time.Hour, 56, "Jan 2 15:04"}}
}

func periodNamed(name string) period {
	return periods()[max(slices.IndexFunc(periods(), func(p period) bool { return p.Name == name }), 0)]
}

// A chart is drawn in a box that is 100 high, and 10 wide for each bar.
type chart struct {
	period
	Bars                 []bar
	Width                int
	Top, Allowed, Denied int64
	From, Middle         string
	Since                time.Time
}

type bar struct {
	X                                  int
	AllowedY, Allowed, DeniedY, Denied float64
	Title                              string
}

func newChart(t *authority.Traffic, p period) *chart {
	at := func(i int) string { return t.Start.Add(t.Step * time.Duration(i)).Format(p.layout) }
	c := &chart{period: p, Width: 10 * p.steps, From: at(0), Middle: at(p.steps / 2), Since: t.Since}
	var highest int64
	for i := range p.steps {
		c.Allowed, c.Denied, highest = c.Allowed+t.Allowed[i], c.Denied+t.Denied[i], max(highest, t.Allowed[i]+t.Denied[i])
	}
	for unit := int64(1); c.Top < max(highest, 1); unit *= 10 {
		for _, top := range []int64{10 * unit, 6 * unit, 4 * unit, 2 * unit} {
			if top >= highest {
				c.Top = top
			}
		}
	}
	// One denial among thousands must still be seen.
	height := func(n int64) float64 {
		return math.Round(10*max(100*float64(n)/float64(c.Top), float64(min(n, 1)))) / 10
	}
	for i := range p.steps {
		if t.Allowed[i]+t.Denied[i] > 0 {
			b := bar{X: 10*i + 1, Allowed: height(t.Allowed[i]), Denied: height(t.Denied[i]), Title: fmt.Sprintf("%s: %d allowed, %d denied", at(i), t.Allowed[i], t.Denied[i])}
			b.DeniedY, b.AllowedY = 100-b.Denied, 100-b.Denied-b.Allowed
			c.Bars = append(c.Bars, b)
		}
	}
	return c
}
