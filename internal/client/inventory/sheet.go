package inventory

import (
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode"
)

const (
	maxTitleRows = 30
	maxColumns   = 2000
)

// A sheet is a CSV file from its header down, without empty rows.
type sheet struct {
	header []string
	rows   []row
}

type row struct {
	line  int
	cells []string
}

// at returns a cell, or "" if the row or the sheet lacks that column.
func (r row) at(column int) string {
	if column < 0 || column >= len(r.cells) {
		return ""
	}
	return r.cells[column]
}

// find returns the index of the first of names that header has, or -1.
func find(header []string, names ...string) int {
	folded := make([]string, len(header))
	for i, h := range header {
		folded[i] = fold(h)
	}
	for _, name := range names {
		if i := slices.Index(header, name); i >= 0 {
			return i
		}
		if i := slices.Index(folded, fold(name)); i >= 0 && folded[i] != "" {
			return i
		}
	}
	return -1
}

func (inv *Inventory) table(path, s string) ([]Item, error) {
	separator, start := findHeader(s, func(header []string, widest bool) int {
		switch {
		case isAWS(header):
			return maxColumns
		case !widest && len(inv.Columns["name"]) == 0:
			return 0 // a row such as "bot,user,active", under a header that is not known
		}
		return inv.Columns.score(header)
	})
	if start < 0 {
		// The first row is not quoted: this may be a file of secrets, named by mistake.
		if column := inv.Columns["name"]; len(column) > 0 {
			return nil, fmt.Errorf("found no header with the column %q: check --map name=COLUMN against the file", column[0])
		}
		return nil, errors.New("found no header with a column of names: say which it is with --map name=COLUMN")
	}
	sh, err := readSheet(s[start:], separator, strings.Count(s[:start], "\n"))
	switch {
	case err != nil:
		return nil, err
	case isAWS(sh.header):
		return inv.aws(path, sh)
	}
	return inv.mapped(path, sh)
}

func newReader(s string, separator rune) *csv.Reader {
	r := csv.NewReader(strings.NewReader(s))
	r.Comma, r.FieldsPerRecord, r.TrimLeadingSpace = separator, -1, separator != '\t'
	return r
}

// findHeader returns the separator and the offset of the line that scores best, or
// -1. Going by known columns gets past titles, whatever punctuation those have.
func findHeader(s string, score func(cells []string, widest bool) int) (separator rune, start int) {
	best, offset, tried, width := 0, 0, 0, map[rune]int{}
	start = -1
	for line := range strings.Lines(s) {
		if strings.Trim(line, ",;|\t \n\"") != "" {
			if tried++; tried > maxTitleRows {
				break
			}
			for _, sep := range ",;\t|" {
				cells, err := newReader(s[offset:min(len(s), offset+1<<16)], sep).Read()
				if err != nil || len(cells) > maxColumns {
					continue
				}
				cells = trimCells(cells)
				n := score(cells, filled(cells) > width[sep])
				if width[sep] = max(width[sep], filled(cells)); n > 0 && n*maxColumns+len(cells) > best {
					best, separator, start = n*maxColumns+len(cells), sep, offset
				}
			}
		}
		offset += len(line)
	}
	return separator, start
}

func trimCells(cells []string) []string {
	for i, c := range cells {
		c = strings.TrimFunc(c, func(r rune) bool { return unicode.IsSpace(r) || r == '\ufeff' || r == '\u200b' })
		if len(c) > 2 && strings.HasPrefix(c, `="`) && strings.HasSuffix(c, `"`) { // how exports keep Excel from converting text
			c = c[2 : len(c)-1]
		}
		cells[i] = c
	}
	return cells
}

func filled(cells []string) (n int) {
	for _, c := range cells {
		if c != "" {
			n++
		}
	}
	return n
}

// readSheet is strict about quotes, because one that is left open would swallow rows.
func readSheet(s string, separator rune, above int) (*sheet, error) {
	sh, r := new(sheet), newReader(s, separator)
	for {
		cells, err := r.Read()
		if err == io.EOF {
			return sh, nil
		}
		if e, ok := errors.AsType[*csv.ParseError](err); ok {
			return nil, fmt.Errorf("line %d has a stray or unclosed quote: put the cell in quotes, and double those within it", above+e.StartLine)
		} else if err != nil {
			return nil, err
		}
		line, _ := r.FieldPos(0)
		switch cells = trimCells(cells); {
		case filled(cells) == 0, slices.Equal(cells, sh.header): // joined exports repeat the header
		case sh.header == nil:
			sh.header = cells
		case filled(cells[min(len(cells), len(sh.header)):]) > 0:
			return nil, fmt.Errorf("line %d has %d cells, and the header %d: put quotes around cells that have %q in them", above+line, len(cells), len(sh.header), separator)
		case len(sh.rows) == maxItems:
			return nil, errTooMany
		default:
			sh.rows = append(sh.rows, row{above + line, cells})
		}
	}
}
