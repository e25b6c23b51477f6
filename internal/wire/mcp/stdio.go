package mcp

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"io"
	"maps"
	"net/http"
	"slices"
	"sync"

	"github.com/go-json-experiment/json/jsontext"
)

// A Stdio is an [http.RoundTripper] that shows a server on standard input and output as
// one on Streamable HTTP. All of its clients' sessions share the server's one connection.
type Stdio struct {
	session string
	writing sync.Mutex
	in      io.Writer
	loose   chan *Message // what the server said while no request was open
	done    chan struct{}
	ended   error // why, once done is closed

	greeting chan struct{} // holds a token while an initialize is under way

	mu          sync.Mutex
	calls       map[string]*call // by the ID that the server has
	count       int
	welcome     Object // the result of initialize
	initialized bool
}

// A call is a request that the server has yet to answer.
type call struct {
	request  *Message
	id       jsontext.Value // as the server has it
	number   int
	session  string
	messages chan *Message
	gone     <-chan struct{}
}

// NewStdio reads the server's output until that ends, and then fails all requests with what ended returns.
func NewStdio(in io.Writer, out io.Reader, ended func() error) *Stdio {
	s := &Stdio{session: rand.Text(), in: in, loose: make(chan *Message, 64), done: make(chan struct{}), greeting: make(chan struct{}, 1), calls: map[string]*call{}}
	go func() {
		defer close(s.done)
		for lines := Lines(out); lines.Scan(); {
			// Many servers print a banner. But if a line is some request's answer, that must not wait for ever.
			var lenient struct{ ID, Method json.RawMessage }
			if m, err := Parse(lines.Bytes()); err == nil {
				s.route(m)
			} else if json.Unmarshal(lines.Bytes(), &lenient) == nil && lenient.ID != nil && lenient.Method == nil {
				s.route(Refusal(&Message{ID: Value(lenient.ID), Method: "unknown"}, ErrUnreadable))
			}
		}
		s.ended = ended()
	}()
	return s
}

func (s *Stdio) route(m *Message) {
	c := s.recipient(m)
	switch {
	case c != nil:
		select {
		case c.messages <- m:
		case <-c.gone:
		}
	case m.Method != "":
		select {
		case s.loose <- m:
		default: // nobody is listening
		}
	}
}

// recipient returns the request that a message belongs with. Standard output does not say
// which request caused a server's own, so that goes with the latest.
func (s *Stdio) recipient(m *Message) *call {
	s.mu.Lock()
	defer s.mu.Unlock()
	if m.Method == "" {
		return s.calls[m.Key()]
	}
	if subscription := m.Meta()[MetaPrefix+"subscriptionId"]; subscription != nil {
		return s.calls[Key(subscription)]
	}
	open := slices.DeleteFunc(slices.Collect(maps.Values(s.calls)), func(c *call) bool {
		return c.request.Method == Listen || c.request.HasOwnID() && c.request.Method == ListTools ||
			m.Method == Progress && Key(c.request.Meta()["progressToken"]) != Key(m.Params["progressToken"])
	})
	if len(open) == 0 {
		return nil
	}
	return slices.MaxFunc(open, func(a, b *call) int { return cmp.Compare(a.number, b.number) })
}

func (s *Stdio) write(m *Message) {
	s.writing.Lock()
	defer s.writing.Unlock()
	_, _ = s.in.Write(append(m.Bytes(), '\n')) // if the server is gone, its output ends too
}

// RoundTrip implements [http.RoundTripper].
func (s *Stdio) RoundTrip(r *http.Request) (*http.Response, error) {
	reply, session := &http.Response{StatusCode: http.StatusAccepted, Header: http.Header{}, Body: http.NoBody, Request: r}, r.Header.Get(SessionHeader)
	var m *Message
	switch {
	case session != "" && session[:min(len(session), len(s.session))] != s.session:
		reply.StatusCode = http.StatusNotFound // it is of an earlier process
		return reply, nil
	case r.Method == http.MethodDelete:
		reply.StatusCode = http.StatusNoContent
		return reply, nil
	case r.Method == http.MethodPost:
		b, err := io.ReadAll(r.Body)
		if err == nil {
			m, err = Parse(b)
		}
		if err != nil {
			return nil, err
		}
		if !m.IsRequest() {
			s.tell(m, session)
			return reply, nil
		}
		if m.Method == Initialize {
			reply.Header.Set(SessionHeader, s.session+rand.Text()[:8])
		}
	}
	ctx, cancel := context.WithCancel(r.Context())
	body, stream := io.Pipe()
	go func() {
		defer cancel()
		defer context.AfterFunc(ctx, func() { body.CloseWithError(ctx.Err()) })()
		stream.CloseWithError(s.converse(ctx, m, session, func(m *Message) {
			if _, err := stream.Write(Event{Message: m}.Bytes()); err != nil {
				cancel()
			}
		}))
	}()
	reply.StatusCode, reply.Body, reply.ContentLength = http.StatusOK, body, -1
	reply.Header.Set("Content-Type", Events)
	return reply, nil
}

// tell passes on what awaits no answer.
func (s *Stdio) tell(m *Message, session string) {
	s.mu.Lock()
	pass := m.Method != Cancelled && (m.Method != Initialized || !s.initialized)
	s.initialized = s.initialized || m.Method == Initialized
	for _, c := range s.calls {
		if !pass && m.Method == Cancelled && c.session == session && c.request.Key() == Key(m.Params["requestId"]) {
			m.Params["requestId"], pass = c.id, true
		}
	}
	s.mu.Unlock()
	if pass {
		s.write(m)
	}
}

// open sends a request under an ID of its own, since two sessions may use the same. It is
// random, or a client could open a request under that of an abandoned one, and get its answer.
func (s *Stdio) open(ctx context.Context, m *Message, session string) *call {
	s.mu.Lock()
	s.count++
	c := &call{m, Encode(rand.Text()), s.count, session, make(chan *Message, 16), ctx.Done()}
	if m.Method == Listen && s.calls[m.Key()] == nil {
		c.id = m.ID // its notifications will name it
	}
	s.calls[Key(c.id)] = c
	s.mu.Unlock()
	renamed := *m
	renamed.ID = c.id
	s.write(&renamed)
	return c
}

// converse sends what the server says until it has answered m, or for ever if that is nil.
func (s *Stdio) converse(ctx context.Context, m *Message, session string, send func(*Message)) error {
	greets := m != nil && m.Method == Initialize
	if greets {
		select {
		case s.greeting <- struct{}{}:
			defer func() { <-s.greeting }()
		case <-ctx.Done():
			return ctx.Err()
		}
		if s.welcome != nil { // a server is initialised once
			send(&Message{JSONRPC: "2.0", ID: m.ID, Result: s.welcome})
			return nil
		}
	}
	messages := s.loose
	if m != nil {
		c := s.open(ctx, m, session)
		messages = c.messages
		defer func() {
			s.mu.Lock()
			delete(s.calls, Key(c.id))
			s.mu.Unlock()
			if ctx.Err() != nil && m.IsStateless() { // where hanging up is how to cancel
				go s.write(&Message{JSONRPC: "2.0", Method: Cancelled, Params: Object{"requestId": c.id}})
			}
		}()
	}
	for {
		var next *Message
		select {
		case next = <-messages:
		case <-ctx.Done():
			return ctx.Err()
		case <-s.done:
			if len(messages) == 0 || m == nil {
				return cmp.Or(s.ended, errors.New("the server ended"))
			}
			next = <-messages
		}
		if next.Method != "" {
			send(next)
			continue
		}
		if next.ID = m.ID; greets {
			s.welcome = next.Result
		}
		send(next)
		return nil
	}
}
