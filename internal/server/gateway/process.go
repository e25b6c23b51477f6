package gateway

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"golang.org/x/net/netutil"

	"github.com/behalf-iam/behalf/internal/authority"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/base/vault"
	"github.com/behalf-iam/behalf/internal/isolate"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/protocol"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/internal/wire/mcp"
)

// A process is a local MCP tool that is running for one run. It has a permit of its own,
// so whatever would cut a stream of that run ends it.
type process struct {
	*mcp.Stdio
	permit *authority.Permit
	stop   context.CancelFunc
}

// process returns the one that is to answer a call, starting it if need be.
func (g *Gateway) process(c *conversation, call *authority.Permit) (*process, error) {
	c.starting.Lock()
	defer c.starting.Unlock()
	if p := c.process; p != nil {
		if p.permit.Context().Err() == nil && sameCommand(p.permit.Tool, call.Tool) && sameSecrets(p.permit.Secrets, call.Secrets) {
			return p, nil
		}
		p.stop()
	}
	ctx, stop := context.WithCancel(c.session.Context())
	permit, denial := c.session.Decide(ctx, protocol.Errand{Tool: call.Tool.Name, Action: "process/start", Note: call.Tool.Destination,
		Refuse: func(tool *policy.Tool) *problem.Problem {
			if !sameCommand(tool, call.Tool) {
				return policyMoved()
			}
			return nil
		}}, nil)
	if denial != nil {
		stop()
		return nil, denial
	}
	p := &process{permit: permit, stop: stop}
	if why := g.start(p, c.session); why != nil {
		permit.Finish(authority.Outcome{Failure: why.Detail})
		stop()
		return nil, why
	}
	c.process = p
	return p, nil
}

func sameCommand(a, b *policy.Tool) bool {
	return a.Destination == b.Destination && a.Code.Program == b.Code.Program && maps.Equal(a.Code.Hashes, b.Code.Hashes)
}

func (g *Gateway) start(p *process, session *authority.Session) *problem.Problem {
	tool := p.permit.Tool
	if refusal := session.Shares().Processes.Take(1); refusal != nil {
		return refusal.Try("let some runs end")
	}
	g.processes.Add(1)
	release := func() {
		session.Shares().Processes.Give(1)
		g.processes.Add(-1)
	}
	changed, refusal := g.code.Check(tool)
	if refusal != nil {
		release()
		return refusal
	}
	command, scrubber, err := g.command(p.permit)
	var box isolate.Box
	var files []*os.File
	if err == nil {
		box, files, err = g.launch(tool, command)
	}
	if err != nil {
		release()
		why := problem.New(problem.Unavailable, "the tool %s could not be started: %s", tool.Name, scrubber.String(err.Error()))
		if _, ok := errors.AsType[isolate.Unavailable](err); ok {
			return why.Try("it must be isolated: run the server where it can be, or an owner can sign isolate: false for this tool")
		}
		return why.Try("check its command and paths in %s, on the server's machine", policy.ToolsFile)
	}
	if changed {
		session.Note(api.Note{Kind: api.CodeChanged, Tool: tool.Name})
	}

	proxy := g.outboundProxy(session, tool.Name)
	if !tool.Command.Unisolated {
		go proxy.Serve(netutil.LimitListener(box.Listener(), 128)) //nolint:errcheck // it ends by the Close below
	}
	lastWords, ended := make(chan string, 1), make(chan *problem.Problem, 1)
	go func() { lastWords <- tail(files[2], scrubber) }()
	p.Stdio = mcp.NewStdio(files[0], files[1], func() error {
		time.AfterFunc(time.Second/4, p.stop) // in case it has only closed its output
		return <-ended
	})
	go func() {
		defer release()
		kill := context.AfterFunc(p.permit.Context(), func() { box.Signal(os.Kill) })
		event := box.Next()
		for event.Stopped {
			event = box.Next()
		}
		why, outcome := problem.New(problem.UpstreamFailed, "the process of %s ended with code %d", tool.Name, event.Code), authority.Outcome{}
		if kill() && event.Code != 0 {
			outcome.Failure = why.Detail
		}
		box.Close()
		proxy.Close()
		files[0].Close()
		// What it has left running may hold the pipes open.
		time.AfterFunc(time.Second, func() { _, _ = files[1].Close(), files[2].Close() })
		ended <- why.Try("the next session starts another; if it lacks a file or a host, add that under read, write or hosts. Its last words: %s", <-lastWords)
		p.permit.Finish(outcome)
	}()
	return nil
}

// command returns what to run, with its secrets, and how to hide those.
func (g *Gateway) command(permit *authority.Permit) (c isolate.Command, _ *vault.Scrubber, err error) {
	secrets, values := map[string]string{}, []string{}
	for _, sealed := range permit.Secrets {
		if secrets[sealed.Name], err = g.vault.Unseal(sealed); err != nil {
			return c, nil, err
		}
		values = append(values, secrets[sealed.Name])
	}
	for _, name := range []string{"PATH", "HOME", "LANG", "TZ", "SystemRoot"} {
		if value, set := os.LookupEnv(name); set && permit.Tool.Command.Environment[name] == (policy.Value{}) {
			c.Env = append(c.Env, name+"="+value)
		}
	}
	for name, v := range permit.Tool.Command.Environment {
		c.Env = append(c.Env, name+"="+v.Text+secrets[v.Secret])
	}
	for _, v := range permit.Tool.Command.Args {
		c.Args = append(c.Args, v.Text+secrets[v.Secret])
	}
	if c.Path = permit.Tool.Code.Program; c.Path == "" { // a signed one need not be there any more, since it has a copy
		c.Path, err = exec.LookPath(c.Args[0])
	}
	return c, vault.NewScrubber(values...), err
}

// launch returns our ends of the command's standard input, output and error.
func (g *Gateway) launch(tool *policy.Tool, c isolate.Command) (box isolate.Box, ours []*os.File, err error) {
	spec := tool.Command
	var theirs []*os.File
	defer func() {
		if err != nil {
			theirs, ours = append(theirs, ours...), nil
		}
		for _, f := range theirs {
			f.Close()
		}
	}()
	for i := range 3 {
		near, far, err := os.Pipe()
		if err != nil {
			return nil, ours, err
		}
		if i == 0 {
			near, far = far, near
		}
		ours, theirs = append(ours, near), append(theirs, far)
	}
	if spec.Unisolated {
		box, err = isolate.None(theirs...)
	} else if err = g.plan(tool, &c); err == nil {
		box, err = isolate.New(theirs...)
	}
	if err != nil {
		return nil, ours, err
	}
	if !spec.Unisolated {
		for _, name := range []string{"HTTP_PROXY", "HTTPS_PROXY", "http_proxy", "https_proxy"} {
			c.Env = append(c.Env, fmt.Sprint(name, "=http://", box.Listener().Addr()))
		}
		c.Env = append(c.Env, "NODE_USE_ENV_PROXY=1")
	}
	if err = box.Start(c); err != nil {
		box.Close()
	}
	return box, ours, err
}

// plan gives a tool's command its layout.
func (g *Gateway) plan(tool *policy.Tool, c *isolate.Command) (err error) {
	spec := tool.Command
	config := isolate.Config{Dir: append(slices.Clone(spec.Write), "/")[0], Env: os.Environ(), Command: append([]string{c.Path}, c.Args[1:]...),
		Read: spec.Read, Write: spec.Write, Secret: g.code.Hidden(), Bare: true}
	if config.Exposed, err = g.home.Exposed(); err != nil {
		return err
	}
	if tool.Code.Program == "" {
		c.Layout, err = isolate.Plan(config)
	} else {
		c.Layout, err = g.code.Plan(tool, config, c)
	}
	if err != nil {
		return err
	}
	return g.home.NoteExposed(c.Layout.Write) // agents write there through the tool
}

// outboundProxy is a local tool's only way out. Each connection is decided as the run's.
func (g *Gateway) outboundProxy(session *authority.Session, tool string) *http.Server {
	type key struct{}
	return &http.Server{
		ReadHeaderTimeout: time.Minute, MaxHeaderBytes: 64 << 10, ErrorLog: slog.NewLogLogger(slog.DiscardHandler, slog.LevelError),
		ConnContext: func(ctx context.Context, conn net.Conn) context.Context { return context.WithValue(ctx, key{}, conn) },
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			conn, _ := r.Context().Value(key{}).(net.Conn)
			g.serve(w, r, session, conn, protocol.Arrival{From: tool})
		}),
	}
}

// lastBytes keeps the end of what is written to it.
type lastBytes []byte

func (l *lastBytes) Write(p []byte) (int, error) {
	*l = append(*l, p...)
	*l = (*l)[max(len(*l)-600, 0):]
	return len(p), nil
}

func tail(r io.Reader, scrubber *vault.Scrubber) string {
	var last lastBytes
	scrubbed := scrubber.Stream(&last)
	if _, err := io.Copy(scrubbed, struct{ io.Reader }{r}); err == nil {
		_ = scrubbed.End() // it writes to memory
	}
	return text.Clip(strings.Join(strings.Fields(strings.ToValidUTF8(string(last), "")), " "), 600)
}
