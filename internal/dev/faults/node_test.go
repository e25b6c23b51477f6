//go:build linux || darwin

package faults

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/server"
)

// ailments are the faults that cannot be done to a node from outside.
type ailments struct {
	Skew         time.Duration
	DiskFull     bool
	FalseFailure bool
}

// A report is what a node prints once it is ready, and after each change of its ailments.
type report struct {
	URL, Channel string
	Ailments     ailments
}

// nodeMain is a node's process. Its argument is the database.
func nodeMain() {
	exitOn := func(err error) {
		if err != nil {
			fmt.Fprintln(os.Stderr, err)
			os.Exit(1)
		}
	}
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	changes := make(chan ailments, 64)
	go func() {
		for input := json.NewDecoder(os.Stdin); ; {
			var a ailments
			exitOn(input.Decode(&a))
			changes <- a
		}
	}()
	var skew atomic.Int64
	s, err := server.Open(ctx, server.Config{Home: home.Home(os.Getenv("BEHALF_HOME")), Integrations: Integrations(), DB: os.Args[1], Log: slog.New(slog.NewTextHandler(os.Stderr, nil)),
		Now: func() time.Time { return time.Now().Round(0).Add(time.Duration(skew.Load())) }})
	exitOn(err)
	var usual syscall.Rlimit
	Check(syscall.Getrlimit(syscall.RLIMIT_FSIZE, &usual))
	obey := func(address home.Address) {
		for a := range changes {
			skew.Store(int64(a.Skew))
			limit := usual
			if a.DiskFull {
				limit.Cur = 0
			}
			Check(syscall.Setrlimit(syscall.RLIMIT_FSIZE, &limit))
			var intercept func(func() error) error
			if a.FalseFailure {
				intercept = func(commit func() error) error {
					return errors.Join(commit(), errors.New("the commit's answer was lost"))
				}
			}
			s.Store().InterceptCommits(intercept)
			json.NewEncoder(os.Stdout).Encode(report{address.URL, address.Channel, a})
		}
	}
	err = s.Serve(ctx, server.Listeners{HTTP: Listen(), Channel: Listen(), Drain: time.Second, Ready: func(a home.Address) { go obey(a) }})
	exitOn(errors.Join(err, s.Close()))
}

// A node is the harness's end of one. As a service manager would, it starts the
// process again if that fails to open, or once a fault that ended it is over.
type node struct {
	name, home, database string
	// toDatabase is nil with SQLite.
	toDatabase *Wire
	// worker is an agent that reaches this node only, so that each fault has a known witness.
	worker    *agent
	toNode    *Wire // from that worker
	unplugged atomic.Bool

	mu      sync.Mutex
	process *process
	wanted  ailments
	report  report // zero unless it is serving
	held    bool   // down
	doomed  bool   // the process was told to end
}

func (w *world) supervise(n *node) {
	for ; w.ctx.Err() == nil; time.Sleep(50 * time.Millisecond) {
		n.mu.Lock()
		if n.held {
			n.mu.Unlock()
			continue
		}
		p := start(w, n.name, w.command(n.home, "behalf-node", n.database), func(r report) {
			n.mu.Lock()
			if !n.doomed {
				n.report = r
			}
			n.mu.Unlock()
			w.route()
		})
		n.process, n.doomed = p, false
		p.send(n.wanted)
		n.mu.Unlock()
		select {
		case <-p.ended:
		case <-w.ctx.Done():
			return
		}
		n.mu.Lock()
		if n.report.URL != "" && w.ctx.Err() == nil {
			w.t.Errorf("%s ended by itself: %v", n.name, p.cmd.ProcessState)
		}
		n.report = report{}
		n.mu.Unlock()
	}
}

func (n *node) state() (report, *process) {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.report, n.process
}

// change returns a function that says whether the node has followed.
func (n *node) change(f func(*ailments)) (done func() bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	f(&n.wanted)
	n.process.send(n.wanted)
	return n.isAsWanted
}

func (n *node) isAsWanted() bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.report.URL != "" && n.report.Ailments == n.wanted
}

// end signals the node, and keeps it down until release is called.
func (w *world) end(n *node, s syscall.Signal) (p *process, release func()) {
	n.mu.Lock()
	p, n.held, n.doomed, n.report = n.process, true, true, report{}
	n.mu.Unlock()
	w.route() // first, because a stranger could take its port
	p.signal(s)
	return p, func() {
		n.mu.Lock()
		defer n.mu.Unlock()
		n.held = false
	}
}
