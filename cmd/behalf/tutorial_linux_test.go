package main

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/creack/pty"

	"github.com/behalf-iam/behalf/internal/dev/need"
	"github.com/behalf-iam/behalf/internal/dev/testkit"
)

// These tests follow the pages of docs/tutorial as a reader does, in real terminals and an empty home folder.
// A page is read by these conventions:
//
//   - A block marked "sh" is typed as it stands, and its last command must succeed. A second word after "sh" makes
//     an exception: "fails" if the last command must fail, "keeps-running" if the reader goes on while it runs, and
//     "untested" if the block is not run at all.
//   - A block marked "text" is what the terminal shows next. A terminal may show nothing that the page does not.
//   - A line such as "**Ada's terminal:**" chooses the terminal for the blocks that follow it.
//   - In output, <name> stands for one word or a part of one. In a later command, it is the value last seen.
//   - In output, a line "..." stands for any lines, and the width of a gap between words does not matter.
//   - Where the output has a question and its answer, as in "[y/N] y", the answer is typed when the question comes.
//     A question that ends in "Enter for none):" is answered with Enter.

func TestTheFirstRunTutorial(t *testing.T) {
	t.Parallel()
	// The untested blocks build behalf and start a real coding agent.
	followTutorial(t, tutorial{page: "first-run.md", serverHome: "behalf-tutorial/home", untested: 2})
}

func TestTheTeamServerTutorial(t *testing.T) {
	t.Parallel()
	// The untested blocks build behalf, and serve and run on real machines.
	followTutorial(t, tutorial{page: "team-server.md", serverHome: "behalf-team/ada/home", untested: 3})
}

type tutorial struct {
	page       string
	serverHome string // below the reader's home folder; its server is stopped if the test fails halfway
	untested   int    // how many blocks the page may keep from the test
}

func followTutorial(t *testing.T, tut tutorial) {
	for _, program := range []string{"bash", "curl", "python3", "ssh-keygen", "awk"} {
		need.Program(t, program)
	}
	needIsolation(t)
	r := newTutorialReader(t, tut.serverHome)
	untested := 0
	for _, block := range readTutorial(t, tut.page) {
		switch block.kind {
		case "sh", "sh fails", "sh keeps-running":
			r.typeBlock(block)
		case "text":
			r.expect(block)
		case "sh untested":
			untested++
		default:
			t.Fatalf("%s: a block of the unknown kind %q", block.place, block.kind)
		}
	}
	for _, term := range r.terminals {
		term.finish()
	}
	if untested != tut.untested {
		t.Errorf("%d blocks are untested, want %d", untested, tut.untested)
	}
	if left := testkit.Must(os.ReadDir(r.home)); len(left) > 0 {
		t.Errorf("after cleaning up, the reader's home folder still has %v", left)
	}
}

// A tutorialBlock is one fenced block of a page.
type tutorialBlock struct {
	place    string // the page and the line
	terminal string
	kind     string // the words after the opening fence
	body     string
}

func readTutorial(t *testing.T, page string) []tutorialBlock {
	content := testkit.Must(os.ReadFile(filepath.Join(need.Root(t), "docs", "tutorial", page)))
	var blocks []tutorialBlock
	var open *tutorialBlock
	terminal := ""
	for i, line := range strings.Split(string(content), "\n") {
		kind, isFence := strings.CutPrefix(line, "```")
		switch {
		case isFence && open == nil:
			open = &tutorialBlock{place: fmt.Sprintf("%s:%d", page, i+1), terminal: terminal, kind: kind}
		case isFence:
			blocks = append(blocks, *open)
			open = nil
		case open != nil:
			open.body += line + "\n"
		case strings.HasSuffix(line, " terminal:**"):
			terminal = line
		}
	}
	if open != nil {
		t.Fatalf("%s: the block is never closed", open.place)
	}
	return blocks
}

// A tutorialReader is the person who follows a page.
type tutorialReader struct {
	t         *testing.T
	home      string
	env       []string
	terminals map[string]*tutorialTerminal
	seen      map[string]string // the last value of each placeholder
}

func newTutorialReader(t *testing.T, serverHome string) *tutorialReader {
	r := &tutorialReader{t: t, home: t.TempDir(), terminals: map[string]*tutorialTerminal{}, seen: map[string]string{}}
	r.env = []string{"HOME=" + r.home, "PATH=" + os.Getenv("PATH"), "GORACE=" + os.Getenv("GORACE")}
	t.Cleanup(func() {
		if t.Failed() {
			stop := exec.Command("behalf", "stop")
			stop.Env = append(stop.Env, "BEHALF_HOME="+filepath.Join(r.home, serverHome))
			stop.Run()
		}
	})
	return r
}

const tutorialPlaceholder = `<([a-z]+)>`

// typeBlock types a block of commands, once the commands that the reader would wait for have ended.
func (r *tutorialReader) typeBlock(block tutorialBlock) {
	if r.terminals[block.terminal] == nil {
		r.terminals[block.terminal] = openTutorialTerminal(r.t, r.home, r.env)
	}
	for name, term := range r.terminals {
		if name == block.terminal || term.last.kind != "sh keeps-running" {
			term.finish()
		}
	}
	block.body = regexp.MustCompile(tutorialPlaceholder).ReplaceAllStringFunc(block.body, func(placeholder string) string {
		value, ok := r.seen[strings.Trim(placeholder, "<>")]
		if !ok {
			r.t.Fatalf("%s: no output has shown %s", block.place, placeholder)
		}
		return value
	})
	r.terminals[block.terminal].start(block)
}

// expect waits for a block of output, and answers the questions in it.
func (r *tutorialReader) expect(block tutorialBlock) {
	term := r.terminals[block.terminal]
	if term == nil {
		r.t.Fatalf("%s: nothing has been typed in this terminal", block.place)
	}
	questionEnd := regexp.MustCompile(`\[y/N\] |Enter for none\):`)
	for i, part := range strings.Split(questionEnd.ReplaceAllString(block.body, "$0\x00"), "\x00") {
		if i > 0 {
			answer, _, _ := strings.Cut(part, "\n")
			fmt.Fprintln(term.tty, answer)
		}
		pattern := tutorialPattern(part)
		values := term.await(block.place, pattern)
		for group, name := range pattern.SubexpNames() {
			if name != "" {
				r.seen[name] = values[group]
			}
		}
	}
	term.skipRest = strings.HasSuffix(block.body, "\n...\n")
}

// tutorialPattern turns what a page shows into a pattern for the start of a terminal's unread output.
func tutorialPattern(shown string) *regexp.Regexp {
	gap := regexp.MustCompile(` +`)
	placeholder := regexp.MustCompile(tutorialPlaceholder)
	pattern := `\A`
	for line := range strings.Lines(shown) {
		if line == "...\n" {
			pattern += `(?:.*\n)*?`
			continue
		}
		line = regexp.QuoteMeta(strings.TrimLeft(line, " "))
		line = gap.ReplaceAllString(line, ` +`)
		pattern += ` *` + placeholder.ReplaceAllString(line, `(?P<$1>\S+)`)
	}
	return regexp.MustCompile(pattern)
}

// tutorialShell runs each block that arrives on descriptor 3, and then prints a line with the block's exit code.
// Jobs are disowned because some versions of bash would report a job that the page kills.
const tutorialShell = `while IFS= read -r -d '' -u 3 block; do eval "$block" 3<&-; echo "[block ended: $?]"; disown -a; done`

// A tutorialTerminal is a shell in a pseudo-terminal.
type tutorialTerminal struct {
	t      *testing.T
	tty    *os.File
	blocks *os.File

	last     tutorialBlock // the block that was typed last, until finish has checked it
	code     string        // the last block's exit code, once the block has ended
	skipRest bool          // the page leaves out the rest of the last block's output

	mu     sync.Mutex
	unread string // the output that the page has not yet accounted for
}

func openTutorialTerminal(t *testing.T, home string, env []string) *tutorialTerminal {
	shellEnd, blocks, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer shellEnd.Close()
	shell := exec.Command("bash", "--norc", "-c", tutorialShell)
	shell.Dir = home
	shell.Env = env
	shell.ExtraFiles = []*os.File{shellEnd}
	term := &tutorialTerminal{t: t, tty: testkit.Must(pty.Start(shell)), blocks: blocks}
	go io.Copy(term, term.tty)
	t.Cleanup(func() {
		syscall.Kill(-shell.Process.Pid, syscall.SIGKILL) // the shell leads a process group, which has its jobs too
		shell.Wait()
		blocks.Close()
		term.tty.Close()
	})
	return term
}

// Write takes what the terminal shows, without carriage returns, the bell and lines of progress that are erased.
func (term *tutorialTerminal) Write(p []byte) (int, error) {
	term.mu.Lock()
	defer term.mu.Unlock()
	term.unread += strings.NewReplacer("\r", "", "\a", "").Replace(string(p))
	term.unread = regexp.MustCompile(`.*\x1b\[K`).ReplaceAllString(term.unread, "")
	return len(p), nil
}

func (term *tutorialTerminal) start(block tutorialBlock) {
	term.last = block
	term.code = ""
	term.skipRest = false
	testkit.Must(term.blocks.WriteString(block.body + "\x00"))
}

// await waits until the unread output matches a pattern, marks the match as read, and returns the match's groups.
func (term *tutorialTerminal) await(place string, pattern *regexp.Regexp) []string {
	// A job in the background can still print after its block has ended.
	hasJob := strings.Contains(term.last.body, " &\n")
	var groups []string
	term.waitUntil(place+" is shown", func() bool {
		groups = pattern.FindStringSubmatch(term.unread)
		if groups != nil {
			term.unread = term.unread[len(groups[0]):]
		} else if term.code != "" && !hasJob {
			term.t.Fatalf("%s: the output is not what the page shows", place)
		}
		return groups != nil
	})
	return groups
}

// finish waits for the last block to end, and checks its exit code and that the page has shown all of its output.
func (term *tutorialTerminal) finish() {
	block := term.last
	if block.kind == "" {
		return
	}
	term.waitUntil(block.place+" ends", func() bool {
		if term.code == "" {
			return false
		}
		if failed := term.code != "0"; failed != (block.kind == "sh fails") {
			term.t.Fatalf("%s: a block of the kind %q ended with code %s", block.place, block.kind, term.code)
		}
		if term.unread != "" && !term.skipRest {
			term.t.Fatalf("%s: there is output that the page does not show", block.place)
		}
		term.unread = ""
		return true
	})
	term.last = tutorialBlock{}
}

// waitUntil calls done, with the terminal locked, until done returns true. If the test fails meanwhile, waitUntil logs
// the unread output.
func (term *tutorialTerminal) waitUntil(what string, done func() bool) {
	ended := regexp.MustCompile(`\[block ended: (\d+)\]\n`)
	unread := ""
	defer func() {
		if term.t.Failed() {
			term.t.Logf("the terminal shows:\n%s", unread)
		}
	}()
	testkit.Eventually(term.t, what, func() bool {
		term.mu.Lock()
		defer term.mu.Unlock()
		if line := ended.FindStringSubmatch(term.unread); line != nil {
			term.code = line[1]
			term.unread = strings.Replace(term.unread, line[0], "", 1)
		}
		unread = term.unread
		return done()
	})
}
