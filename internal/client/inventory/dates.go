package inventory

import (
	"cmp"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// An Order says which comes first in a date such as 03/04/2026.
type Order string

// The orders. The zero Order is unknown.
const (
	DayFirst   Order = "dmy"
	MonthFirst Order = "mdy"
)

var (
	clockPattern   = regexp.MustCompile(`(?i)(?:T|\b)(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)?\s*(?:([ap])\.?m\b\.?)?\s*(?:Z|UTC|GMT)?\s*(?:([+-]\d\d):?(\d\d)?\b)?(?:\s*UTC)?`)
	numericPattern = regexp.MustCompile(`^(\d{1,2}) (\d{1,2}) (\d\d|\d{4})$`)
	fillerPattern  = regexp.MustCompile(`(?i)\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|\bat\b|(\d)(?:st|nd|rd|th)\b|[-/.,]`)
)

// splitDate returns the words of a cell's date, and the time from that day's start in UTC.
func splitDate(cell string) (day string, clock time.Duration, ok bool) {
	if len(cell) > 80 {
		return "", 0, false
	}
	cell = strings.Join(strings.Fields(cell), " ")
	if m := clockPattern.FindStringSubmatch(cell); m != nil {
		hour, minute, second, zone := number(m[1]), number(m[2]), number(m[3]), number(m[6])
		if hour > 23 || minute > 59 || second > 60 {
			return "", 0, false
		}
		if strings.EqualFold(m[4], "p") {
			hour = hour%12 + 12
		} else if m[4] != "" {
			hour %= 12
		}
		if strings.HasPrefix(m[5], "-") {
			zone = -zone
		}
		clock = time.Duration((hour-number(m[5]))*3600+(minute-zone)*60+second) * time.Second
		cell = strings.Replace(cell, m[0], " ", 1)
	}
	day = strings.Join(strings.Fields(fillerPattern.ReplaceAllString(cell, "$2 ")), " ")
	return strings.Replace(day, "Sept ", "Sep ", 1), clock, true
}

// number is for digits that a pattern matched, or else nothing, which is 0.
func number(s string) int {
	n, _ := strconv.Atoi(s)
	return n
}

// evidence returns the only order in which a cell can be read, or else whether the order matters.
func evidence(cell string) (order Order, ambiguous bool) {
	day, _, _ := splitDate(cell)
	m := numericPattern.FindStringSubmatch(day)
	if m == nil {
		return "", false
	}
	switch first, second := number(m[1]), number(m[2]); {
	case first > 12 && second <= 12:
		return DayFirst, false
	case second > 12 && first <= 12:
		return MonthFirst, false
	default:
		return "", first != second && first <= 12
	}
}

// parseDate takes a time without a zone for UTC.
func parseDate(cell string, order Order) (time.Time, bool) {
	if n, err := strconv.ParseFloat(strings.Replace(cell, ",", ".", 1), 64); err == nil {
		switch {
		case n >= 20_000 && n < 80_000: // a spreadsheet's count of days
			return time.Date(1899, 12, 30, 0, 0, 0, 0, time.UTC).Add(time.Duration(n * 24 * float64(time.Hour))).Round(time.Second), true
		case n >= 1e9 && n < 1e10:
			return time.Unix(int64(n), 0).UTC(), true
		case n >= 1e12 && n < 1e13:
			return time.Unix(int64(n/1000), 0).UTC(), true
		}
	}
	day, clock, ok := splitDate(cell)
	numeric := "1 2"
	if order == DayFirst {
		numeric = "2 1"
	}
	for _, layout := range []string{"2006 1 2", numeric + " 2006", numeric + " 06", "20060102", "20060102T150405Z",
		"2 Jan 2006", "2 January 2006", "Jan 2 2006", "January 2 2006", "2 Jan 06", "Jan 2 06", "2006 Jan 2"} {
		if t, err := time.Parse(layout, day); ok && err == nil {
			if t.Year() <= 1601 || t.Unix() == 0 { // how .NET, Windows and Unix write no time
				return time.Time{}, true
			}
			return t.Add(clock), true
		}
	}
	return time.Time{}, false
}

func never(cell string) bool { return strings.HasPrefix(fold(cell), "never") }

// dates reads a column, with a zero time for each row that gives none.
func (inv *Inventory) dates(path string, sh *sheet, column int) ([]time.Time, error) {
	times := make([]time.Time, len(sh.rows))
	if column < 0 {
		return times, nil
	}
	var shown Order
	var proof, doubt row
	name := sh.header[column]
	for _, r := range sh.rows {
		switch order, ambiguous := evidence(r.at(column)); {
		case ambiguous && doubt.line == 0:
			doubt = r
		case order != "" && shown == "":
			shown, proof = order, r
		case order != "" && order != shown:
			return nil, fmt.Errorf("column %q has %q at line %d and %q at line %d, which put day and month in different orders: write its dates one way",
				name, proof.at(column), proof.line, r.at(column), r.line)
		}
	}
	order := cmp.Or(shown, inv.Dates)
	if order == "" && doubt.line != 0 {
		return nil, fmt.Errorf("line %d: %q in column %q could have the day or the month first: say which with --dates dmy or --dates mdy", doubt.line, doubt.at(column), name)
	}
	if inv.Dates != "" && order != inv.Dates {
		inv.note("%s: column %q was read as %s despite --dates, because line %d has %q", path, name, order, proof.line, proof.at(column))
	}
	for i, r := range sh.rows {
		if cell := r.at(column); !blank(cell) && !never(cell) {
			var ok bool
			if times[i], ok = parseDate(cell, order); !ok {
				// The cell is not quoted: a column that is mapped by mistake may hold secrets.
				return nil, fmt.Errorf("line %d: column %q does not have a date: write it as in 2026-03-31 or 2026-03-31T14:00:00+01:00, or choose another column with --map", r.line, name)
			}
		}
	}
	return times, nil
}
