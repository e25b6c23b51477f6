// Package agent lets a Go program be a behalf agent by itself, with no sidecar.
//
// [Open] starts a run under a standing grant, which a person has signed with
// "behalf grant". The [Agent] is then an [http.RoundTripper] for calling tools, can
// answer other agents through its [Agent.Listener], and can hand a part of its
// authority to a sub-agent with [Agent.Delegate]. A program that is already inside
// "behalf run" needs none of this for its own calls, and delegates with [Delegate].
//
// The program holds its identity key and no tool's secret. It is not isolated, and
// its receipts say so.
//
// [Verify] checks an agent's authority offline, from the server's identifier alone.
//
// The agent's key may be in AWS KMS, Google Cloud KMS, Azure Key Vault or Vault's transit
// engine. The build tag behalf_omit_keyservices leaves out the clients of those services;
// Open then fails for such a key.
package agent

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"sync"
	"time"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/client/run"
	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/internal/wire/channel"
	"github.com/behalf-iam/behalf/ockam"
)

// Config says which agent to be.
type Config struct {
	// Name is an agent that "behalf agent join" or "behalf grant" has put in the home.
	Name string
	// Home is the folder. The default is $BEHALF_HOME, or else that of the command.
	Home string
	// Grant is the ID of a standing grant. It is needed if the agent has several.
	Grant string
	// Serve offers the run to the agents that call this one. Its grant must
	// allow the action "serve" on a tool that the policy says this agent is.
	Serve bool
}

// An Agent is one run. It keeps itself admitted, across restarts of the server,
// until it is closed. It is safe for concurrent use.
type Agent struct {
	handle    run.Handle
	transport *http.Transport
	listener  *channel.Listener
	close     func() error
}

// Open starts a run. If the server cannot be reached, it waits for it until ctx ends.
func Open(ctx context.Context, c Config) (*Agent, error) {
	h, err := home.Find(cmp.Or(c.Home, os.Getenv("BEHALF_HOME")))
	if err != nil {
		return nil, err
	}
	config, err := run.Enrolled(h, keyServices(), c.Name)
	if err != nil {
		return nil, export(err)
	}
	if config.Server == nil {
		return nil, fmt.Errorf("agent: %s has joined no server: use behalf agent join", c.Name)
	}
	listener := channel.NewListener()
	if c.Serve {
		config.Inbound = func(conn net.Conn) { listener.Give(channel.Closable{Conn: conn}) }
	}
	r, err := run.New(config)
	if err == nil {
		err = r.StartStanding(ctx, c.Grant)
	}
	if err != nil {
		return nil, export(err)
	}
	a := newAgent(r)
	if c.Serve {
		a.listener = listener
	}
	return a, nil
}

func newAgent(h run.Handle) *Agent {
	a := &Agent{handle: h}
	// The channel is already encrypted, so what would be TLS is plain HTTP within it.
	dial := func(ctx context.Context, _, address string) (net.Conn, error) {
		stream, refusal := h.Open(ctx, channel.Proxy, address)
		if refusal != nil {
			return nil, export(refusal)
		}
		return channel.Closable{Conn: stream}, nil
	}
	a.transport = &http.Transport{DialContext: dial, DialTLSContext: dial, MaxIdleConnsPerHost: 64, IdleConnTimeout: time.Minute}
	a.close = sync.OnceValue(func() error {
		a.transport.CloseIdleConnections()
		a.Listener().Close()
		_, err := h.End(context.Background())
		return export(err)
	})
	return a
}

// Name returns the agent's name. A sub-agent's has a suffix if the one asked for was taken.
func (a *Agent) Name() string { return a.handle.Admission().Grant.Agent }

// Identifier returns that of the agent's identity.
func (a *Agent) Identifier() ockam.Identifier { return a.handle.Admission().Identifier }

// RoundTrip sends a request to the tool at its URL's host. A denial is a response,
// as it is for any client; [ReadRefusal] reads it. A request that needs approval
// blocks until it is answered, or its context ends.
func (a *Agent) RoundTrip(req *http.Request) (*http.Response, error) {
	return a.transport.RoundTrip(req)
}

// Listener returns the connections over which other agents' calls arrive, to be
// served by an [http.Server]. Each request has been decided, and [CallerOf] says
// whose it is. Without Config.Serve the listener is closed.
func (a *Agent) Listener() net.Listener {
	if a.listener != nil {
		return a.listener
	}
	closed := channel.NewListener()
	closed.Close()
	return closed
}

// Close ends the run, and with it all that it has delegated.
func (a *Agent) Close() error { return a.close() }

// A Caller is the agent behind a request, as the server has verified it.
type Caller struct {
	Agent      string
	Identifier ockam.Identifier // the agent's, which unlike a sub-agent's name is never reused
	Person     string           // who answers for it
	Chain      []string         // the agents, from the person down to Agent
	Grant      string
	Entry      int64 // the one in the log that allowed the request
}

// CallerOf returns who sent a request. Believe it only of one that came through an
// [Agent.Listener], or to the port of an isolated "behalf run --expose".
func CallerOf(r *http.Request) Caller {
	c := api.ReadCaller(r.Header)
	identifier, _ := ockam.ParseIdentifier(c.Identifier) // without one, there is no caller either
	return Caller{Agent: c.Agent, Identifier: identifier, Person: c.Person, Chain: c.Chain, Grant: c.Grant, Entry: c.Entry}
}

// A Refusal says why the server would not do something. This package returns it
// as an error where it can.
type Refusal struct {
	Code   string // such as "out_of_scope"; the codes are those of denials
	Detail string
	Hint   string
	Entry  int64 // the one in the log that records it, or 0
}

func (r *Refusal) Error() string { return "agent: " + r.Detail }

// ReadRefusal returns the denial that resp is, or nil. The body can still be read.
// A tool can answer in the same form, so this is for telling, not for deciding.
func ReadRefusal(resp *http.Response) *Refusal {
	var p problem.Problem
	if resp.StatusCode < http.StatusBadRequest || resp.Header.Get("Content-Type") != problem.ContentType {
		return nil
	}
	body, _ := io.ReadAll(io.LimitReader(resp.Body, 64<<10)) // one that broke off does not parse
	resp.Body = struct {
		io.Reader
		io.Closer
	}{io.MultiReader(bytes.NewReader(body), resp.Body), resp.Body}
	if codec.UnmarshalLoose(body, &p) == nil && p.Code != "" {
		return refusalOf(&p)
	}
	return nil
}

func refusalOf(p *problem.Problem) *Refusal {
	return &Refusal{Code: string(p.Code), Detail: p.Detail, Hint: p.Hint, Entry: *cmp.Or(p.Entry, new(int64))}
}

func export(err error) error {
	if p, ok := errors.AsType[*problem.Problem](err); ok {
		return refusalOf(p)
	}
	return err
}
