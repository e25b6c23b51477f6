package main

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net/http"
	"sync/atomic"
	"time"

	behalf "github.com/behalf-iam/behalf/internal/client"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// revokers is how many revocations are under way at once.
const revokers = 8

// A purge tells a fleet to start more agents, and to revoke each while its own make load.
type purge struct {
	Agents  []recruit
	Through []string // for each, the URL of the node that takes its revocation
	KeyFile string
}

// A cut is when an agent saw its stream end, and its first call fail.
type cut struct{ Stream, Call time.Time }

func (f *fleet) purge(p *purge) fleetResult {
	agents, nodes := f.join(p.Agents), map[string]*behalf.Client{}
	for _, url := range p.Through {
		if nodes[url] == nil {
			nodes[url] = connect(url, p.KeyFile)
		}
	}
	ends := make([]<-chan time.Time, len(agents))
	parallel(callers, len(agents), func(i int) { ends[i] = agents[i].stream() })

	var over atomic.Bool
	load, cuts := make(chan result), make([]cut, len(agents))
	go func() { load <- f.load(over.Load) }()
	parallel(revokers, len(agents), func(i int) {
		failed := agents[i].callUntilRefused()
		must(nodes[p.Through[i]].Change(context.Background(), api.Revocation{Agent: agents[i].name}, nil))
		cuts[i] = cut{Stream: soon(ends[i]), Call: soon(failed)}
	})
	over.Store(true)
	r := fleetResult{Load: <-load, Cuts: map[string]cut{}}
	for i, a := range agents {
		r.Cuts[a.name] = cuts[i]
	}
	return r
}

func soon(event <-chan time.Time) time.Time {
	select {
	case at := <-event:
		return at
	case <-time.After(time.Minute):
		panic("an agent goes on a minute after its revocation")
	}
}

// stream opens a reply that the tool never finishes, and tells when it ends.
func (a *fleetAgent) stream() <-chan time.Time {
	resp := must(http.ReadResponse(bufio.NewReader(a.get("stream")), nil)) //nolint:bodyclose // it is read until it is cut
	if resp.StatusCode != http.StatusOK {
		panic("a stream got " + resp.Status)
	}
	ended := make(chan time.Time, 1)
	go func() {
		_, _ = io.Copy(io.Discard, resp.Body) // it ends with an error
		ended <- time.Now()
	}()
	return ended
}

// callUntilRefused returns after one allowed call, and goes on without pause, so that a call
// races the revocation. It tells when one is forbidden.
func (a *fleetAgent) callUntilRefused() <-chan time.Time {
	first := a.get("first")
	readReply(bufio.NewReader(first), replySize)
	first.Close()
	failed := make(chan time.Time, 1)
	go func() {
		var at time.Time
		for status, n := 0, 0; status != http.StatusForbidden; n++ {
			if status = a.status(fmt.Sprint(a.name, "-", n)); status != http.StatusOK && at.IsZero() {
				at = time.Now()
			}
			if status != 0 && status != http.StatusOK && status != http.StatusForbidden {
				panic(fmt.Sprintf("%s got status %d", a.name, status))
			}
		}
		failed <- at
	}()
	return failed
}

// status makes a call, and returns 0 if it is cut.
func (a *fleetAgent) status(document string) int {
	stream := a.get(document)
	defer stream.Close()
	resp, err := http.ReadResponse(bufio.NewReader(stream), nil)
	if err != nil {
		return 0
	}
	defer resp.Body.Close()
	if _, err := io.Copy(io.Discard, resp.Body); err != nil {
		return 0
	}
	return resp.StatusCode
}
