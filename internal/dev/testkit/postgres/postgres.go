//go:build unix

// Package postgres runs a real PostgreSQL in a temporary folder, on loopback, for tests and benchmarks.
package postgres

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/behalf-iam/behalf/internal/dev/need"
)

// Name is what to ask for if Find finds none.
const Name = "PostgreSQL (scripts/install-test-tools installs it)"

// Find returns the folder of its programs, or "". Debian keeps them off the PATH.
func Find() string {
	found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb")
	if path, err := exec.LookPath("initdb"); err == nil {
		found = append(found, path)
	}
	if len(found) == 0 {
		return ""
	}
	return filepath.Dir(found[len(found)-1])
}

// A Server is one cluster, with its usual durability.
type Server struct {
	// Address is HOST:PORT, and stays the same across restarts.
	Address string

	dir       string
	user      *syscall.Credential
	process   *exec.Cmd
	databases atomic.Int64
}

// For starts one that ends with a test.
func For(t testing.TB) *Server {
	t.Helper()
	if Find() == "" {
		need.Missing(t, Name)
	}
	s, err := New()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Close)
	return s
}

// New makes and starts one.
func New() (_ *Server, err error) {
	s := new(Server)
	if s.dir, err = os.MkdirTemp("", "behalf-postgres-"); err != nil {
		return nil, err
	}
	if nobody, err := user.Lookup("nobody"); os.Geteuid() == 0 && err == nil { // it refuses to run as root
		uid, _ := strconv.Atoi(nobody.Uid)
		gid, _ := strconv.Atoi(nobody.Gid)
		s.user = &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
		_ = os.Chown(s.dir, uid, gid) // or else initdb says why
	}
	out, err := s.command("initdb", "--no-sync", "--auth=trust", "--username=behalf", "--encoding=UTF8", "--no-locale").CombinedOutput()
	for try := 0; err == nil; try++ {
		var l net.Listener
		if l, err = net.Listen("tcp", "127.0.0.1:0"); err != nil {
			break
		}
		s.Address = l.Addr().String()
		l.Close()
		if err = s.Start(); err == nil {
			return s, nil
		} else if try < 3 { // another process may have taken the port
			err = nil
		}
	}
	s.Close()
	return nil, fmt.Errorf("starting PostgreSQL: %w\n%s", err, out)
}

func (s *Server) command(program string, args ...string) *exec.Cmd {
	cmd := exec.Command(filepath.Join(Find(), program), append(args, "-D", filepath.Join(s.dir, "data"))...)
	cmd.Dir, cmd.SysProcAttr = s.dir, &syscall.SysProcAttr{Credential: s.user}
	return cmd
}

// Start starts it again, and waits until it takes connections.
func (s *Server) Start() error {
	host, port, _ := net.SplitHostPort(s.Address)
	log, err := os.Create(filepath.Join(s.dir, "log"))
	if err != nil {
		return err
	}
	defer log.Close()
	s.process = s.command("postgres", "-h", host, "-p", port, "-k", "", "-c", "dynamic_shared_memory_type=mmap")
	if s.process.Stderr = log; s.process.Start() != nil {
		return errors.New("postgres did not start")
	}
	for deadline := time.Now().Add(time.Minute); s.Exec("postgres", "SELECT 1") != nil; time.Sleep(20 * time.Millisecond) {
		if said, _ := os.ReadFile(log.Name()); time.Now().After(deadline) || bytes.Contains(said, []byte("could not create any")) {
			s.Crash()
			return fmt.Errorf("postgres does not answer:\n%s", said)
		}
	}
	return nil
}

// Exec runs statements in a database.
func (s *Server) Exec(database, statements string) error {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	conn, err := pgx.Connect(ctx, s.url(database))
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	_, err = conn.Exec(ctx, statements)
	return err
}

func (s *Server) url(database string) string {
	return "postgres://behalf@" + s.Address + "/" + database + "?sslmode=disable"
}

// NewDatabase returns the URL of an empty one.
func (s *Server) NewDatabase() (string, error) {
	name := fmt.Sprint("log", s.databases.Add(1))
	return s.url(name), s.Exec("postgres", "CREATE DATABASE "+name)
}

// Crash stops it without a checkpoint, so that it has to recover.
func (s *Server) Crash() {
	if s.process != nil && s.process.Process != nil {
		_ = s.process.Process.Signal(syscall.SIGQUIT) // it may have ended
		_ = s.process.Wait()
	}
	s.process = nil
}

// Close stops and removes it.
func (s *Server) Close() {
	s.Crash()
	os.RemoveAll(s.dir)
}
