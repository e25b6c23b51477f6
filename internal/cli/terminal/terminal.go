// Package terminal prints for a person and asks that person questions.
//
// Whatever is printed may hold an agent's or a server's words, so all of it goes through [text.Escape].
package terminal

import (
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	"golang.org/x/term"

	"github.com/behalf-iam/behalf/internal/base/text"
)

// Say writes a line to standard error, after the prefix "behalf:".
func Say(format string, a ...any) {
	fmt.Fprintln(os.Stderr, "behalf:", text.Escape(fmt.Sprintf(format, a...)))
}

// PrintLine writes a line of a report to standard output.
func PrintLine(format string, a ...any) { fmt.Println(text.Escape(fmt.Sprintf(format, a...))) }

// PrintJSON writes a report to standard output, as indented JSON.
func PrintJSON(v any) error {
	b, err := json.Marshal(v, json.Deterministic(true), jsontext.WithIndent("  "), jsontext.AllowInvalidUTF8(true))
	if err == nil {
		_, err = fmt.Println(text.EscapeJSON(string(b)))
	}
	return err
}

// A Table prints rows in aligned columns.
type Table struct{ w *tabwriter.Writer }

// NewTable returns a table that writes to w when it ends.
func NewTable(w io.Writer) Table { return Table{tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)} }

// Row adds a row.
func (t Table) Row(cells ...string) {
	for i, c := range cells {
		cells[i] = text.Escape(c)
	}
	fmt.Fprintln(t.w, strings.TrimRight(strings.Join(cells, "\t"), "\t"))
}

// RowIf is Row for a label and a value that may be empty.
func (t Table) RowIf(label, value string) {
	if value != "" {
		t.Row(label, value)
	}
}

// End prints the rows.
func (t Table) End() { _ = t.w.Flush() } // there is nowhere to report a closed terminal

// Clock returns a time as reports show it, in the local zone.
func Clock(t time.Time) string { return t.Local().Format("2006-01-02 15:04:05") }

// Is reports whether a file is a terminal.
func Is(f *os.File) bool { return term.IsTerminal(int(f.Fd())) }

var errNoTerminal = errors.New("there is no terminal to ask on")

// withTerminal gives f the person's terminal. Standard input may be a pipe that
// belongs to the agent, or that holds a secret.
func withTerminal(f func(*os.File) error) error {
	name := "/dev/tty"
	if runtime.GOOS == "windows" {
		name = "CONIN$"
	}
	tty, err := os.OpenFile(name, os.O_RDWR, 0)
	switch {
	case err == nil:
		defer tty.Close()
		return f(tty)
	case Is(os.Stdin):
		return f(os.Stdin)
	}
	return errNoTerminal
}

// CanAsk reports whether there is a terminal to ask on.
func CanAsk() bool { return withTerminal(func(*os.File) error { return nil }) == nil }

// Ask reads one line, and no more: what follows that line is the agent's.
func Ask(prompt string) (answer string, err error) {
	err = withTerminal(func(tty *os.File) error {
		fmt.Fprint(os.Stderr, prompt)
		for b := make([]byte, 1); len(answer) < 4096; answer += string(b) {
			if _, err := tty.Read(b); err != nil {
				fmt.Fprintln(os.Stderr)
				answer = ""
				break
			} else if b[0] == '\n' {
				break
			}
		}
		return nil
	})
	return strings.TrimSpace(answer), err
}

// AskHidden reads one line without showing it.
func AskHidden(prompt string) (answer []byte, err error) {
	err = withTerminal(func(tty *os.File) error {
		fmt.Fprint(os.Stderr, text.Escape(prompt))
		defer fmt.Fprintln(os.Stderr)
		answer, err = term.ReadPassword(int(tty.Fd()))
		return err
	})
	return answer, err
}

// IsYes reports whether an answer agrees.
func IsYes(answer string) bool {
	return strings.EqualFold(answer, "y") || strings.EqualFold(answer, "yes")
}

// ReadInput reads a file of at most limit bytes, or standard input for "-".
func ReadInput(path string, limit int) (string, error) {
	f, name := os.Stdin, "standard input"
	if path != "-" {
		var err error
		if f, err = os.Open(path); err != nil {
			return "", err
		}
		defer f.Close()
		name = path
	}
	b, err := io.ReadAll(io.LimitReader(f, int64(limit)+1))
	if err != nil {
		return "", err
	}
	if len(b) > limit {
		return "", fmt.Errorf("%s is over the limit of %d bytes", name, limit)
	}
	s, fault := text.Decode(b)
	if fault != nil {
		return "", fmt.Errorf("%s, %w", name, fault)
	}
	return strings.TrimSpace(s), nil
}

// Day returns the date of a time, in the local zone, or "never".
func Day(t time.Time) string {
	if t.IsZero() {
		return "never"
	}
	return t.Local().Format(time.DateOnly)
}

// ProgressBar returns a function that draws on standard error how far a check of the log has come.
func ProgressBar() func(done, all int64) {
	const width = 40
	var drawn time.Time
	return func(done, all int64) {
		if time.Since(drawn) > 100*time.Millisecond {
			drawn = time.Now()
			fmt.Fprintf(os.Stderr, "\r[%-*s] %d of %d entries",
				width, strings.Repeat("#", int(done*width/max(all, 1))), done, all)
		}
	}
}
