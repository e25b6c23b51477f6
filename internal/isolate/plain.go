package isolate

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
)

// plain is a Box that isolates nothing.
type plain struct {
	listener, delegations net.Listener
	port, pid             int
	dir                   string
	process               *os.Process
	stdio                 []*os.File
}

// None returns a Box in which the command runs as any other would. stdio is as for [New].
func None(stdio ...*os.File) (Box, error) {
	dir, err := os.MkdirTemp("", "behalf-run-")
	if err != nil {
		return nil, err
	}
	if self, err := os.Executable(); err == nil && os.Mkdir(filepath.Join(dir, "bin"), 0o700) == nil {
		_ = os.Symlink(self, filepath.Join(dir, "bin", "behalf")) // Windows may refuse, and few agents need it
	}

	p := &plain{dir: dir, stdio: stdio}
	if p.delegations, err = net.Listen("unix", filepath.Join(dir, DelegationSocket)); err != nil {
		os.RemoveAll(dir)
		return nil, fmt.Errorf("%w (if the path is too long, set TMPDIR to a shorter one)", err)
	}
	if p.listener, err = net.Listen("tcp", "127.0.0.1:0"); err != nil {
		p.delegations.Close()
		os.RemoveAll(dir)
		return nil, err
	}
	return p, nil
}

func (p *plain) Delegations() net.Listener { return p.delegations }
func (p *plain) PID() int                  { return 0 }
func (p *plain) Apart() bool               { return false }
func (p *plain) Listener() net.Listener    { return p.listener }
func (p *plain) Dir() string               { return p.dir }
func (p *plain) Next() Event               { return next(p.process) }
func (p *plain) Signal(sig os.Signal)      { _ = p.process.Signal(sig) } // the command may just have ended

func (p *plain) Dial(address string) (net.Conn, error) { return dialLocal(address, p.port) }

// ServeOutbound has nothing to serve, since the command has the machine's own network.
func (p *plain) ServeOutbound(_, _ func(net.Conn, string)) {}

func (p *plain) Start(c Command) (err error) {
	p.port = c.Port
	if err = c.writeFiles(p.dir); err == nil {
		p.process, err = c.start(p.stdio)
	}
	if err == nil {
		p.pid = p.process.Pid
	}
	return err
}

func (p *plain) Close() {
	if p.stdio != nil && p.process != nil {
		killSession(p.pid)
	}
	p.listener.Close()
	p.delegations.Close()
	os.RemoveAll(p.dir)
}

func (c *Command) writeFiles(dir string) error {
	for name, content := range c.Files {
		if err := os.WriteFile(filepath.Join(dir, name), content, 0o600); err != nil {
			return err
		}
	}
	return nil
}

func standard(stdio []*os.File) []*os.File {
	if stdio == nil {
		return []*os.File{os.Stdin, os.Stdout, os.Stderr}
	}
	return stdio
}

func (c *Command) start(stdio []*os.File) (*os.Process, error) {
	attributes := &os.ProcAttr{Env: c.Env, Files: standard(stdio), Sys: newSession(stdio != nil)}
	return os.StartProcess(c.Path, c.Args, attributes)
}
