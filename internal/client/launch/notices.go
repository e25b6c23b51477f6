package launch

import (
	"fmt"
	"os"
	"sync"
	"time"
)

// maxWaiting is how many notices are kept for a screen that is taken. Later notices are only counted.
const maxWaiting = 50

// notices tells the person what happens during a run, but never writes over a full-screen
// program: while such a program has the terminal, the lines wait.
type notices struct {
	print func(line string)
	// taken reports whether such a program has the terminal that print writes to.
	taken func() bool

	mu      sync.Mutex
	running bool // the command has started and not ended
	waiting []string
	dropped int
}

func newNotices(print func(string)) *notices {
	return &notices{print: print, taken: func() bool { return isRaw(os.Stderr) }}
}

func (n *notices) say(line string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	switch {
	case !n.running || !n.taken():
		n.flush()
		n.print(line)
	case len(n.waiting) == maxWaiting:
		n.dropped++
	default:
		n.waiting = append(n.waiting, time.Now().Format("(15:04:05) ")+line)
		if len(n.waiting) == 1 {
			go n.awaitScreen()
		}
	}
}

// ring sounds the bell if a notice would have to wait. That moves nothing on the screen.
func (n *notices) ring() {
	if n.taken() {
		fmt.Fprint(os.Stderr, "\a")
	}
}

// awaitScreen polls, since nothing tells of a change to a terminal's mode.
func (n *notices) awaitScreen() {
	for waiting := true; waiting; {
		time.Sleep(time.Second / 4)
		n.mu.Lock()
		if !n.taken() {
			n.flush()
		}
		waiting = len(n.waiting) > 0
		n.mu.Unlock()
	}
}

// setRunning says whether the command runs. Once the command has ended the screen is free,
// whatever mode the screen was left in.
func (n *notices) setRunning(running bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.running = running
	n.flush()
}

func (n *notices) flush() {
	for _, line := range n.waiting {
		n.print(line)
	}
	if n.dropped > 0 {
		n.print(fmt.Sprintf("and %d more notices; behalf log list has what happened", n.dropped))
	}
	n.waiting, n.dropped = nil, 0
}
