package run

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/behalf-iam/behalf/internal/base/hostname"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/internal/wire/channel"
	"github.com/behalf-iam/behalf/ockam"
)

// A run whose grant has a partner's tool visits that partner. The visit is a second run there, with the same
// keys, and each of the visit's admissions shows a proof from the home server.

// visits holds a run's visits, by the partner's server.
type visits struct {
	mu    sync.Mutex // held while a visit starts
	ended bool
	runs  map[ockam.Identifier]*Run
}

// partnerFor returns the partner that has the tool at a target, or nil if the tool is no partner's.
func (r *Run) partnerFor(target string) *api.Visit {
	admission := r.Admission()
	if admission == nil || r.home != nil || target == "" {
		return nil
	}
	host, _ := hostname.Canonical(target)
	for _, tool := range admission.Tools {
		if tool.Host == host {
			return tool.Visit
		}
	}
	return nil
}

// visit returns the run at a partner, and starts it if need be.
func (r *Run) visit(ctx context.Context, to *api.Visit) (*Run, error) {
	r.visits.mu.Lock()
	defer r.visits.mu.Unlock()
	if v := r.visits.runs[to.Server]; v != nil {
		return v, nil
	}
	if r.visits.ended {
		return nil, errors.New("the run has ended")
	}

	v := &Run{
		home:     r,
		key:      r.key,
		nudge:    make(chan struct{}, 1),
		attempts: make(chan struct{}),
		config: Config{
			Identity: r.identity.Load(),
			Dial:     DialTo(to.Channel),
			Witness:  r.config.Witness,
			Declared: r.config.Declared,
			Machine:  r.config.Machine,
			TestRoot: r.config.TestRoot,
			Isolated: r.config.Isolated,
			Warn:     r.config.Warn,
			Now:      r.config.Now,
		},
	}
	v.identity.Store(v.config.Identity)
	id, err := v.introduce(ctx, to)
	if err == nil {
		err = v.Start(ctx, id)
	}
	if err != nil {
		return nil, err
	}

	if r.visits.runs == nil {
		r.visits.runs = map[ockam.Identifier]*Run{}
	}
	r.visits.runs[to.Server] = v
	return v, nil
}

// introduce shows a partner the run's chain, and returns the ID of the grant that the partner gives.
func (r *Run) introduce(ctx context.Context, to *api.Visit) (id string, err error) {
	proof, err := r.home.Proof(ctx)
	if err != nil {
		return "", err
	}

	verify := func(server *ockam.History) error {
		if server.Identifier() != to.Server {
			return errors.New("it is not the server that the policy names")
		}
		return nil
	}
	conn, err := open(ctx, &r.config, r.key, verify, channel.ForVisit)
	if err != nil {
		return "", problem.New(problem.Unavailable, "cannot reach the partner at %s: %v", to.Channel, err).
			Try("check the tool's server and channel in tools.yaml")
	}
	defer conn.Close()
	r.config.Server = conn.Peer()
	r.server.Store(conn.Peer())

	if err := errors.Join(conn.SetDeadline(time.Now().Add(callTimeout)), channel.Send(conn, proof, nil)); err != nil {
		return "", err
	}
	err = channel.Receive(conn, maxRequest, &id)
	return id, err
}

// proofFromHome returns nil if this run is no visit, or if the home server refuses the run.
// The application then has no proof, and so the visit lapses at once.
func (r *Run) proofFromHome(ctx context.Context) (*api.Proof, error) {
	if r.home == nil {
		return nil, nil
	}
	proof, err := r.home.Proof(ctx)
	if err == nil {
		return proof, nil
	}
	if why := noChannel(err); why.Code == problem.Unavailable {
		return nil, why // the proof that the visit has shown already may outlast the outage
	}
	return nil, nil
}

// pokeVisits has each visit show its partner what the home server says now.
func (r *Run) pokeVisits() {
	go func() { // a visit may be starting, and so hold the lock while it waits for this run
		r.visits.mu.Lock()
		defer r.visits.mu.Unlock()
		for _, v := range r.visits.runs {
			v.poke()
		}
	}()
}

// takeVisits returns the run's visits for the caller to end, and lets no more visits start.
func (r *Run) takeVisits() []*Run {
	r.visits.mu.Lock()
	defer r.visits.mu.Unlock()
	runs := slices.Collect(maps.Values(r.visits.runs))
	r.visits.runs = nil
	r.visits.ended = true
	return runs
}
