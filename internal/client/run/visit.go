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

// A run whose grant has a partner's tool visits that partner: it is a second run there, with the same keys, and
// each of its admissions shows a proof from home.

// visits are a run's, by the partner's server.
type visits struct {
	mu    sync.Mutex // held while one starts
	ended bool
	runs  map[ockam.Identifier]*Run
}

// abroad returns where the tool at a target is, if it is a partner's.
func (r *Run) abroad(target string) *api.Visit {
	if admission := r.Admission(); admission != nil && r.home == nil && target != "" {
		host, _ := hostname.Canonical(target)
		for _, tool := range admission.Tools {
			if tool.Host == host {
				return tool.Visit
			}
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
	} else if r.visits.ended {
		return nil, errors.New("the run has ended")
	}
	v := &Run{home: r, key: r.key, nudge: make(chan struct{}, 1), attempts: make(chan struct{}), config: Config{
		Identity: r.identity.Load(), Dial: DialTo(to.Channel), Witness: r.config.Witness, Declared: r.config.Declared, Machine: r.config.Machine,
		TestRoot: r.config.TestRoot, Isolated: r.config.Isolated, Warn: r.config.Warn, Now: r.config.Now}}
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

// introduce shows a partner the run's chain, and returns the ID of its grant.
func (r *Run) introduce(ctx context.Context, to *api.Visit) (id string, err error) {
	proof, err := r.home.Proof(ctx)
	if err != nil {
		return "", err
	}
	conn, err := open(ctx, &r.config, r.key, func(server *ockam.History) error {
		if server.Identifier() != to.Server {
			return errors.New("it is not the server that the policy names")
		}
		return nil
	}, channel.ForVisit)
	if err != nil {
		return "", problem.New(problem.Unavailable, "cannot reach the partner at %s: %v", to.Channel, err).Try("check the tool's server and channel in tools.yaml")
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

// proofFromHome returns nil if this is no visit, or if home refuses the run. The application then has none, and so the visit lapses at once.
func (r *Run) proofFromHome(ctx context.Context) (*api.Proof, error) {
	if r.home == nil {
		return nil, nil
	}
	proof, err := r.home.Proof(ctx)
	if err == nil {
		return proof, nil
	} else if why := noChannel(err); why.Code == problem.Unavailable {
		return nil, why // what it has shown may outlast the outage
	}
	return nil, nil
}

// pokeVisits has them show what home says now.
func (r *Run) pokeVisits() {
	go func() { // one may be starting, and so waiting for this run
		for _, v := range r.visiting(false) {
			v.poke()
		}
	}()
}

func (r *Run) visiting(end bool) []*Run {
	r.visits.mu.Lock()
	defer r.visits.mu.Unlock()
	runs := slices.Collect(maps.Values(r.visits.runs))
	if end {
		r.visits.ended, r.visits.runs = true, nil
	}
	return runs
}
