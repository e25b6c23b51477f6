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

// A process is a local MCP tool that is running for one run. The process has a permit of its own,
// so whatever would cut a stream of that run ends the process.
type process struct {
	*mcp.Stdio
	permit *authority.Permit
	stop   context.CancelFunc
}

// process returns the process that is to answer a call, starting it if need be.
func (g *Gateway) process(c *conversation, call *authority.Permit) (*process, error) {
	c.starting.Lock()
	defer c.starting.Unlock()
	if p := c.process; p != nil {
		alive := p.permit.Context().Err() == nil
		if alive && sameCommand(p.permit.Tool, call.Tool) && sameSecrets(p.permit.Secrets, call.Secrets) {
			return p, nil
		}
		p.stop()
	}

	ctx, stop := context.WithCancel(c.session.Context())
	starting := protocol.InternalRequest{
		Tool:   call.Tool.Name,
		Action: "process/start",
		Note:   call.Tool.Destination,
		Refuse: func(tool *policy.Tool) *problem.Problem {
			if !sameCommand(tool, call.Tool) {
				return policyMoved()
			}
			return nil
		},
	}
	permit, denial := c.session.Decide(ctx, starting, nil)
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
	return a.Destination == b.Destination &&
		a.Code.Program == b.Code.Program &&
		maps.Equal(a.Code.Hashes, b.Code.Hashes)
}

// start runs the process's command, and watches over it until it ends.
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
		return startProblem(tool, err, scrubber)
	}
	if changed {
		session.Note(api.Note{Kind: api.CodeChanged, Tool: tool.Name})
	}

	proxy := g.outboundProxy(session, tool.Name)
	if !tool.Command.Unisolated {
		go proxy.Serve(netutil.LimitListener(box.Listener(), 128)) //nolint:errcheck // it ends by the Close below
	}
	stdin, stdout, stderr := files[0], files[1], files[2]
	lastWords := make(chan string, 1)
	ended := make(chan *problem.Problem, 1)
	go func() { lastWords <- tail(stderr, scrubber) }()
	p.Stdio = mcp.NewStdio(stdin, stdout, func() error {
		time.AfterFunc(time.Second/4, p.stop) // in case the process has only closed its output
		return <-ended
	})

	go func() {
		defer release()
		cancelKill := context.AfterFunc(p.permit.Context(), func() { box.Signal(os.Kill) })
		event := box.Next()
		for event.Stopped {
			event = box.Next()
		}

		why := problem.New(problem.UpstreamFailed, "the process of %s ended with code %d", tool.Name, event.Code)
		var outcome authority.Outcome
		endedByItself := cancelKill()
		if endedByItself && event.Code != 0 {
			outcome.Failure = why.Detail
		}

		box.Close()
		proxy.Close()
		stdin.Close()
		// What the process has left running may hold the pipes open.
		time.AfterFunc(time.Second, func() {
			stdout.Close()
			stderr.Close()
		})
		ended <- why.Try(
			"the next session starts another; if it lacks a file or a host, add that under read, write or hosts. Its last words: %s",
			<-lastWords)
		p.permit.Finish(outcome)
	}()
	return nil
}

func startProblem(tool *policy.Tool, err error, scrubber *vault.Scrubber) *problem.Problem {
	why := problem.New(problem.Unavailable,
		"the tool %s could not be started: %s", tool.Name, scrubber.String(err.Error()))
	if _, ok := errors.AsType[isolate.Unavailable](err); ok {
		return why.Try(
			"it must be isolated: run the server where it can be, or an owner can sign isolate: false for this tool")
	}
	return why.Try("check its command and paths in %s, on the server's machine", policy.ToolsFile)
}

// command returns what to run, with its secrets, and a scrubber that hides those secrets.
func (g *Gateway) command(permit *authority.Permit) (c isolate.Command, _ *vault.Scrubber, err error) {
	secrets := map[string]string{}
	values := []string{}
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

	c.Path = permit.Tool.Code.Program // a signed program need not be there any more, since the server has a copy
	if c.Path == "" {
		c.Path, err = exec.LookPath(c.Args[0])
	}
	return c, vault.NewScrubber(values...), err
}

// launch starts a command, and returns our ends of its standard input, output and error.
func (g *Gateway) launch(tool *policy.Tool, c isolate.Command) (box isolate.Box, ours []*os.File, err error) {
	spec := tool.Command
	var theirs []*os.File
	defer func() {
		if err != nil {
			theirs = append(theirs, ours...)
			ours = nil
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
		if i == 0 { // the command reads its standard input, and writes the other two
			near, far = far, near
		}
		ours = append(ours, near)
		theirs = append(theirs, far)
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
	config := isolate.Config{
		Dir:     append(slices.Clone(spec.Write), "/")[0], // the first folder that the tool may write, or the root
		Env:     os.Environ(),
		Command: append([]string{c.Path}, c.Args[1:]...),
		Read:    spec.Read,
		Write:   spec.Write,
		Secret:  g.code.Hidden(),
		Bare:    true,
	}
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

// outboundProxy is a local tool's only way out. Each connection is decided as a request of the run.
func (g *Gateway) outboundProxy(session *authority.Session, tool string) *http.Server {
	type key struct{}
	return &http.Server{
		ReadHeaderTimeout: time.Minute,
		MaxHeaderBytes:    64 << 10,
		ErrorLog:          slog.NewLogLogger(slog.DiscardHandler, slog.LevelError),
		ConnContext: func(ctx context.Context, conn net.Conn) context.Context {
			return context.WithValue(ctx, key{}, conn)
		},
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

// tail reads r to its end, and returns the last words of it on one line, without secrets.
func tail(r io.Reader, scrubber *vault.Scrubber) string {
	var last lastBytes
	scrubbed := scrubber.Stream(&last)
	if _, err := io.Copy(scrubbed, struct{ io.Reader }{r}); err == nil {
		_ = scrubbed.End() // a write to memory cannot fail
	}
	return text.Clip(strings.Join(strings.Fields(strings.ToValidUTF8(string(last), "")), " "), 600)
}
