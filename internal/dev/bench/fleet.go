package main

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/behalf-iam/behalf/internal/client/run"
	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/identity/keys"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/internal/wire/channel"
	"github.com/behalf-iam/behalf/ockam"
)

// A fleet is one process that holds many agents, each with the identity, run, channel and
// witness that it would have on a machine of its own. An idle agent has one file open,
// here and in the server, and Go raises the limit on those as far as it may.
type fleet struct {
	server    *ockam.History
	witnesses string
	agents    []*fleetAgent
	turn      atomic.Int64 // goes on from one round to the next, so that short rounds reach every agent too
}

type fleetAgent struct {
	*run.Run
	name   string
	dialed atomic.Pointer[dialing]
}

// A dialing is the start of a channel. Any admission but the one that the run had then came over that channel.
type dialing struct {
	at  time.Time
	had *api.Admission
}

// A fleetOrder has one of its fields set.
type fleetOrder struct {
	Join      []recruit
	Load      time.Duration
	Readmit   bool      // wait until each agent has been admitted once more
	BackSince time.Time // wait until each has been admitted on a channel that is newer than this
	Revoke    *purge
}

type fleetResult struct {
	Load result
	Cuts map[string]cut
}

// startFleet keeps the witnesses in memory if it can. Each syncs a file at each admission,
// which on the server's disk would be work that belongs to thousands of other machines.
func (b *bench) startFleet() func(fleetOrder) fleetResult {
	witnesses, err := os.MkdirTemp("/dev/shm", "behalf-bench-")
	if err != nil {
		witnesses = filepath.Join(b.dir, "witnesses")
		fmt.Println("there is no /dev/shm, so the agents' witnesses share the server's disk")
	}
	b.cleanUps = append(b.cleanUps, func() { os.RemoveAll(witnesses) })
	p := b.start(b.self, "fleet", string(b.home()), witnesses)
	return func(o fleetOrder) (r fleetResult) {
		p.ask(o, &r)
		return r
	}
}

// serveFleet carries out orders. It exits at the first refusal that it did not bring about.
func serveFleet(h home.Home, witnesses string) {
	f := &fleet{server: must(keys.ReadHistory(h.Server())), witnesses: witnesses}
	for orders := json.NewDecoder(os.Stdin); orders.More(); {
		var o fleetOrder
		var r fleetResult
		switch check(orders.Decode(&o)); {
		case o.Join != nil:
			f.agents = append(f.agents, f.join(o.Join)...)
		case o.Load > 0:
			end := time.Now().Add(o.Load)
			r.Load = f.load(func() bool { return time.Now().After(end) })
		case o.Readmit:
			f.awaitReadmission()
		case o.Revoke != nil:
			r = f.purge(o.Revoke)
		default:
			f.await(func(a *fleetAgent) bool {
				d := a.dialed.Load()
				return d.at.After(o.BackSince) && a.Admission() != d.had
			})
		}
		check(json.NewEncoder(os.Stdout).Encode(r))
	}
}

func (f *fleet) join(recruits []recruit) []*fleetAgent {
	agents := make([]*fleetAgent, len(recruits))
	parallel(callers, len(recruits), func(i int) {
		r := recruits[i]
		a := &fleetAgent{name: r.Name}
		a.Run = must(run.New(run.Config{
			Identity: keys.InMemory(r.identity()), Server: f.server, Witness: filepath.Join(f.witnesses, r.Name),
			Dial: func(ctx context.Context) (net.Conn, error) {
				a.dialed.Store(&dialing{time.Now(), a.Admission()})
				return channel.Dial(ctx, r.Channel)
			},
		}))
		check(a.Start(context.Background(), r.Enrolled.Grant))
		agents[i] = a
	})
	return agents
}

func (f *fleet) awaitReadmission() {
	had := map[*fleetAgent]*api.Admission{}
	for _, a := range f.agents {
		had[a] = a.Admission()
	}
	f.await(func(a *fleetAgent) bool { return a.Admission() != had[a] })
}

// await returns once done has held for each agent.
func (f *fleet) await(done func(*fleetAgent) bool) {
	deadline := time.Now().Add(5 * time.Minute)
	for _, a := range f.agents {
		for ; !done(a); time.Sleep(5 * time.Millisecond) {
			if time.Now().After(deadline) {
				panic(a.name + " was not admitted again")
			}
		}
	}
}

// load keeps a fixed number of requests open, and gives each to the next agent. So the
// number of agents changes whose state the server needs, and not how hard it is pressed.
func (f *fleet) load(enough func() bool) result {
	times, start := make([][]time.Duration, callers), time.Now()
	parallel(callers, callers, func(i int) {
		replies := bufio.NewReader(nil)
		for done := false; !done; done = enough() {
			turn, sent := f.turn.Add(1), time.Now()
			stream := f.agents[turn%int64(len(f.agents))].get(fmt.Sprint(turn))
			replies.Reset(stream)
			readReply(replies, replySize)
			stream.Close()
			times[i] = append(times[i], time.Since(sent))
		}
	})
	return summarise(times, time.Since(start))
}

// get asks for a document on a new stream.
func (a *fleetAgent) get(document string) net.Conn {
	stream, refusal := a.Open(context.Background(), channel.Proxy, "")
	if refusal != nil {
		panic(refusal)
	}
	must(fmt.Fprintf(stream, "GET /docs/%s HTTP/1.1\r\nHost: api.test\r\nUser-Agent: bench\r\nAccept: */*\r\n\r\n", document))
	return stream
}
