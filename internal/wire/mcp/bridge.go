package mcp

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"sync"
	"time"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
)

// A Bridge carries the messages of a client that speaks over standard input and output
// to an endpoint that speaks Streamable HTTP.
type Bridge struct {
	Transport http.RoundTripper
	URL       string
	// Deliver takes each message for the client. It is called concurrently.
	Deliver func(*Message)

	starting sync.Mutex // held while a session is opened

	mu               sync.Mutex
	hello            *Message // the client's initialize
	session, version string
	definitions      map[string]*Definition
	cancels          map[string]context.CancelFunc // of open requests
	stopListening    context.CancelFunc
}

var errSessionEnded = problem.New(problem.NotFound, "the tool has ended the session").Try("start the client again")

// Send passes on a message, and delivers all that comes back. A request always gets an answer.
func (b *Bridge) Send(ctx context.Context, m *Message) {
	exchange, cancel := context.WithCancel(ctx)
	defer cancel()
	defer b.track(m, cancel)()
	answered := !m.IsRequest()
	deliver := func(reply *Message) {
		if reply.Method == "" && reply.ID.Kind() == 'n' && m.IsRequest() {
			reply.ID = m.ID // the gateway could not read it
		}
		if answered = answered || reply.Answers(m); reply.Method != "" || m.IsRequest() {
			b.learn(reply)
			b.Deliver(reply)
		}
	}
	session, err := b.post(exchange, m, deliver)
	// A 404 says that the message was not acted on, and this client cannot be told to start over.
	if errors.Is(err, errSessionEnded) && m.IsRequest() {
		if err = b.restart(ctx, session); err == nil {
			_, err = b.post(exchange, m, deliver)
		}
	}
	if m.Method == Initialized {
		b.listen(ctx)
	}
	if !answered && exchange.Err() == nil {
		why, ok := errors.AsType[*problem.Problem](err)
		if !ok {
			why = problem.New(problem.UpstreamFailed, "the connection ended before the answer came").Try("the tool may have acted on the request")
		}
		b.Deliver(Refusal(m, why))
	}
}

// track lets a notice of cancellation end a request, which is how a stateless server learns of it.
func (b *Bridge) track(m *Message, cancel context.CancelFunc) (done func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.cancels == nil {
		b.cancels, b.definitions = map[string]context.CancelFunc{}, map[string]*Definition{}
	}
	switch cancelled := b.cancels[Key(m.Params["requestId"])]; {
	case m.Method == Cancelled && cancelled != nil:
		cancelled()
	case m.Method == Initialize:
		b.hello = m
	case m.IsRequest():
		b.cancels[m.Key()] = cancel
	}
	return func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		if m.IsRequest() {
			delete(b.cancels, m.Key())
		}
	}
}

func (b *Bridge) learn(reply *Message) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if version := reply.Result.String("protocolVersion"); version != "" && reply.Answers(b.hello) {
		b.version = version
	}
	items, _ := reply.Result.Items("tools")
	for _, item := range items {
		b.definitions[item.String("name")] = NewDefinition(item)
	}
}

func (b *Bridge) restart(ctx context.Context, ended string) error {
	b.starting.Lock()
	defer b.starting.Unlock()
	b.mu.Lock()
	hello, current := b.hello, b.session
	b.mu.Unlock()
	if current != ended {
		return nil
	}
	var refused *Message
	_, err := b.post(ctx, hello, func(reply *Message) {
		if b.learn(reply); reply.Error != nil {
			refused = reply
		}
	})
	if why := new(problem.Problem); refused != nil && codec.UnmarshalLoose(refused.Error["data"], why) == nil && why.Code != "" {
		return why
	}
	if err == nil {
		_, err = b.post(ctx, &Message{JSONRPC: "2.0", Method: Initialized}, func(*Message) {})
		b.listen(ctx)
	}
	return err
}

// listen keeps open the stream on which a server speaks unasked, if it has one.
func (b *Bridge) listen(ctx context.Context) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.stopListening != nil {
		b.stopListening()
	}
	ctx, b.stopListening = context.WithCancel(ctx)
	go func() {
		for ctx.Err() == nil {
			if _, err := b.do(ctx, http.MethodGet, nil, b.Deliver); errors.Is(err, errSessionEnded) || errors.Is(err, errNoStream) {
				return
			}
			select {
			case <-ctx.Done():
			case <-time.After(5 * time.Second):
			}
		}
	}()
}

var errNoStream = errors.New("the server offers no stream")

// Close ends the session.
func (b *Bridge) Close(ctx context.Context) {
	b.mu.Lock()
	open := b.session != "" && b.version != ""
	b.mu.Unlock()
	if open {
		_, _ = b.do(ctx, http.MethodDelete, nil, func(*Message) {}) // the server may keep it
	}
}

func (b *Bridge) post(ctx context.Context, m *Message, deliver func(*Message)) (session string, err error) {
	return b.do(ctx, http.MethodPost, m, deliver)
}

func (b *Bridge) header(m *Message) http.Header {
	b.mu.Lock()
	defer b.mu.Unlock()
	h := http.Header{"Accept": {Events}}
	if b.version != "" && (m == nil || m.Method != Initialize && !m.IsStateless()) {
		if h.Set(VersionHeader, b.version); b.session != "" {
			h.Set(SessionHeader, b.session)
		}
	}
	if m == nil {
		return h
	}
	if Describe(h, m); m.Method == CallTool && m.IsStateless() && b.definitions[m.Name()] != nil {
		for name, argument := range b.definitions[m.Name()].Headers(m.Params["arguments"]) {
			if argument != nil {
				h.Set(name, EncodeHeader(HeaderText(argument)))
			}
		}
	}
	return h
}

func (b *Bridge) do(ctx context.Context, method string, m *Message, deliver func(*Message)) (session string, err error) {
	var body io.Reader
	if m != nil {
		body = bytes.NewReader(m.Bytes())
	}
	req, err := http.NewRequestWithContext(ctx, method, b.URL, body)
	if err != nil {
		return "", err
	}
	req.Header = b.header(m)
	session = req.Header.Get(SessionHeader)
	reply, err := b.Transport.RoundTrip(req)
	if err != nil {
		return session, err
	}
	defer reply.Body.Close()
	switch mediaType := MediaType(reply.Header); {
	case reply.StatusCode == http.StatusNotFound && session != "":
		return session, errSessionEnded
	case method == http.MethodGet && mediaType != Events:
		return session, errNoStream
	case mediaType == problem.ContentType:
		why := new(problem.Problem)
		content, _ := io.ReadAll(io.LimitReader(reply.Body, 64<<10)) // what is cut short does not parse
		return session, errors.Join(codec.UnmarshalLoose(content, why), why)
	case m != nil && m.Method == Initialize && reply.StatusCode == http.StatusOK:
		b.mu.Lock()
		if id := reply.Header.Get(SessionHeader); id != "" {
			b.session = id
		}
		b.mu.Unlock()
	}
	return session, Read(MediaType(reply.Header), reply.Body, func(e Event) error {
		if e.Message != nil {
			deliver(e.Message)
		}
		return nil
	})
}

// Serve bridges the lines of in until it ends, and the answers to its requests have come.
func (b *Bridge) Serve(ctx context.Context, in io.Reader) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var requests sync.WaitGroup
	lines := Lines(in)
	for lines.Scan() {
		switch m, err := Parse(lines.Bytes()); {
		case len(bytes.TrimSpace(lines.Bytes())) == 0:
		case err != nil:
			b.Deliver(Refusal(nil, problem.New(problem.BadRequest, "%v", err).By(RuleInvalid).Try("send one message on each line")))
		case m.IsRequest() && m.Method != Initialize:
			requests.Go(func() { b.Send(ctx, m) })
		default: // what follows may depend on it
			b.Send(ctx, m)
		}
	}
	// A client that has left reads no more, but one that is a pipeline still does.
	defer time.AfterFunc(10*time.Second, cancel).Stop()
	requests.Wait()
	b.Close(ctx)
	return lines.Err()
}
