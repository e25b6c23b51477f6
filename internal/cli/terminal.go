package cli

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

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
)

// Whatever is printed may hold an agent's or a server's words, so all of it goes
// through text.Escape.

func say(format string, a ...any) {
	fmt.Fprintln(os.Stderr, "behalf:", text.Escape(fmt.Sprintf(format, a...)))
}

func printLine(format string, a ...any) { fmt.Println(text.Escape(fmt.Sprintf(format, a...))) }

func printJSON(v any) error {
	b, err := json.Marshal(v, json.Deterministic(true), jsontext.WithIndent("  "), jsontext.AllowInvalidUTF8(true))
	if err == nil {
		_, err = fmt.Println(text.EscapeJSON(string(b)))
	}
	return err
}

// A table prints rows in aligned columns.
type table struct{ w *tabwriter.Writer }

func newTable(w io.Writer) table { return table{tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)} }

func (t table) row(cells ...string) {
	for i, c := range cells {
		cells[i] = text.Escape(c)
	}
	fmt.Fprintln(t.w, strings.TrimRight(strings.Join(cells, "\t"), "\t"))
}

// rowIf is row for a label and a value that may be empty.
func (t table) rowIf(label, value string) {
	if value != "" {
		t.row(label, value)
	}
}

func (t table) end() { _ = t.w.Flush() } // there is nowhere to report a closed terminal

func clock(t time.Time) string { return t.Local().Format("2006-01-02 15:04:05") }

func isTerminal(f *os.File) bool { return term.IsTerminal(int(f.Fd())) }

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
	case isTerminal(os.Stdin):
		return f(os.Stdin)
	}
	return errNoTerminal
}

// ask reads one line, and no more: what follows it is the agent's.
func ask(prompt string) (answer string, err error) {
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

func askHidden(prompt string) (answer []byte, err error) {
	err = withTerminal(func(tty *os.File) error {
		fmt.Fprint(os.Stderr, text.Escape(prompt))
		defer fmt.Fprintln(os.Stderr)
		answer, err = term.ReadPassword(int(tty.Fd()))
		return err
	})
	return answer, err
}

func isYes(answer string) bool {
	return strings.EqualFold(answer, "y") || strings.EqualFold(answer, "yes")
}

// confirm asks whether to sign what has been shown.
func (a *app) confirm(question string) error {
	if a.yes {
		return nil
	}
	answer, err := ask(question + " [y/N] ")
	if err != nil {
		return problem.Local("nothing was signed: "+err.Error(), "pass --yes to sign without being asked")
	}
	if !isYes(answer) {
		return errors.New("nothing was signed")
	}
	return nil
}

// readInput reads a file of at most limit bytes, or standard input for "-".
func readInput(path string, limit int) (string, error) {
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
