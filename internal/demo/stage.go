package demo

import (
	"bytes"
	"context"
	"crypto/rand"
	"embed"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"

	"github.com/behalf-iam/behalf/internal/client/run"
	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
)

//go:embed policy/*.yaml company/*.yaml
var policyFiles embed.FS

// A stage is a temporary home, an API to call, and this program to run against them.
type stage struct {
	ctx      context.Context
	self     string
	dir      string
	home     home.Home
	token    string
	api      *http.Server
	apiURL   string
	apiCalls atomic.Int64 // those that came with the token
	started  []*exec.Cmd
}

func newStage(ctx context.Context) (*stage, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	dir, err := os.MkdirTemp("", "behalf-demo-")
	return &stage{ctx: ctx, self: self, dir: dir, home: home.Home(filepath.Join(dir, "home")), token: "wiki_" + rand.Text()}, err
}

func (s *stage) close() {
	for _, cmd := range s.started {
		_ = cmd.Process.Kill() // it may have ended
		_ = cmd.Wait()
	}
	if s.api != nil {
		s.api.Close()
	}
	os.RemoveAll(s.dir)
}

// ServeHTTP is the API. Like many, it repeats the caller's credential on one page.
func (s *stage) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.Header.Get("Authorization") != "Bearer "+s.token {
		http.Error(w, "wrong token", http.StatusUnauthorized)
		return
	}
	s.apiCalls.Add(1)
	switch {
	case r.Method == http.MethodDelete:
		fmt.Fprint(w, "Removed.")
	case r.URL.Path == "/docs/debug":
		fmt.Fprint(w, "Authorization: Bearer ", s.token)
	default:
		fmt.Fprint(w, "Ship the beta in March.")
	}
}

// open starts the API, and the server of a new home with the starter policy.
func (s *stage) open() error {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	s.api, s.apiURL = &http.Server{Handler: s, ReadHeaderTimeout: time.Minute}, "http://"+l.Addr().String()
	go s.api.Serve(l) //nolint:errcheck // it ends only by close

	key := filepath.Join(s.dir, "key")
	if _, err := signoff.GenerateKey(key); err != nil {
		return err
	}
	if _, err := s.behalf("", "init", "--yes", "--name", person, "--ssh-key", key); err != nil {
		return err
	}
	if err := s.start(s.command("serve", "--http", "127.0.0.1:0", "--channel", "127.0.0.1:0")); err != nil {
		return err
	}
	for s.home.Listening() == nil {
		select {
		case <-s.ctx.Done():
			return errors.New("the server did not start")
		case <-time.After(10 * time.Millisecond):
		}
	}
	return nil
}

// sign activates the draft with the embedded files at paths in place of their namesakes.
func (s *stage) sign(paths ...string) error {
	for _, from := range paths {
		content, err := policyFiles.ReadFile(from)
		if err != nil {
			return err
		}
		content = bytes.ReplaceAll(content, []byte("UPSTREAM"), []byte(s.apiURL))
		if err := os.WriteFile(filepath.Join(s.home.Draft(), path.Base(from)), content, 0o600); err != nil {
			return err
		}
	}
	_, err := s.behalf("", "policy", "sign", "--yes")
	return err
}

// setUp readies the stage for the story.
func (s *stage) setUp() error {
	if err := s.open(); err != nil {
		return err
	}
	if err := s.sign("policy/catalog.yaml", "policy/tools.yaml"); err != nil {
		return err
	}
	_, err := s.behalf(s.token, "secret", "set", "wiki-token")
	return err
}

func (s *stage) command(args ...string) *exec.Cmd {
	cmd := exec.CommandContext(s.ctx, s.self, args...)
	cmd.Dir = filepath.Join(s.dir, "work")
	_ = os.MkdirAll(cmd.Dir, 0o700) // or else the command fails to start, and says so
	cmd.Env = append(os.Environ(), "BEHALF_HOME="+string(s.home), "SSH_AUTH_SOCK=", run.SocketVariable+"=")
	cmd.WaitDelay = time.Second
	return cmd
}

func (s *stage) start(cmd *exec.Cmd) error {
	err := cmd.Start()
	if err == nil {
		s.started = append(s.started, cmd)
	}
	return err
}

// behalf runs a command to its end, and returns all that it printed.
func (s *stage) behalf(stdin string, args ...string) (string, error) {
	cmd := s.command(args...)
	cmd.Stdin = strings.NewReader(stdin)
	out, err := cmd.CombinedOutput()
	if err != nil {
		err = fmt.Errorf("behalf %s: %w\n%s", args[0], err, out)
	}
	return strings.TrimSpace(string(out)), err
}

// A puppet is the demo's agent, running under behalf run.
type puppet struct {
	cmd     *exec.Cmd
	errands io.WriteCloser
	results *json.Decoder
	said    string // the file that holds what behalf run printed
}

func (s *stage) run(args ...string) (*puppet, error) {
	p := &puppet{cmd: s.command(append(append([]string{"run", "--yes"}, args...), "--", s.self, "demo", "agent")...), said: filepath.Join(s.dir, "run.txt")}
	said, err := os.Create(p.said)
	if err != nil {
		return nil, err
	}
	defer said.Close()
	p.cmd.Stderr = said
	if p.errands, err = p.cmd.StdinPipe(); err != nil {
		return nil, err
	}
	out, err := p.cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	p.results = json.NewDecoder(out)
	return p, s.start(p.cmd)
}

func (p *puppet) output() string {
	b, _ := os.ReadFile(p.said) // run made it
	return strings.TrimSpace(string(b))
}

func (p *puppet) give(e errand) error { return json.NewEncoder(p.errands).Encode(e) }

func (p *puppet) do(e errand) (result, error) {
	_ = p.give(e) // if the agent has stopped, result says why
	return p.result()
}

func (p *puppet) result() (r result, err error) {
	if err = p.results.Decode(&r); err != nil {
		return r, fmt.Errorf("the agent stopped: %w\n%s", err, p.output())
	}
	if r.Err != "" {
		return r, errors.New("the agent's call failed: " + r.Err)
	}
	return r, nil
}

func (p *puppet) finish() error { return errors.Join(p.errands.Close(), p.cmd.Wait()) }
