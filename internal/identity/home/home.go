// Package home lays out the folder in which behalf keeps its state:
//
//	config.json   which SSH key signs, and the identity of each other server used
//	logins/       the key of each login
//	policy/       the draft
//	active.json   a copy of the active version
//	agents/NAME/  an agent's identity, and its server if it came by a ticket
//	collateral/   what vendors publish about this machine's hardware
//	server/       the server's keys and database, its lock and its address
package home

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"time"

	"github.com/gofrs/flock"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/durable"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
)

// A Home is the absolute path of the folder, which need not exist.
type Home string

// Find returns dir, the value of $BEHALF_HOME, or the default if it is empty.
func Find(dir string) (Home, error) {
	if dir == "" {
		config, err := os.UserConfigDir()
		if err != nil {
			return "", fmt.Errorf("cannot tell where to keep state (%w): set BEHALF_HOME", err)
		}
		dir = filepath.Join(config, "behalf")
	}
	dir, err := filepath.Abs(dir)
	return Home(dir), err
}

// Path returns a path within h.
func (h Home) Path(parts ...string) string {
	return filepath.Join(append([]string{string(h)}, parts...)...)
}

// Draft returns the folder of the draft policy.
func (h Home) Draft() string { return h.Path("policy") }

// Agent returns the folder of an agent's identity.
func (h Home) Agent(name string) string { return h.Path("agents", name) }

// Witness returns the folder of the last checkpoints that were seen here.
func (h Home) Witness() string { return h.Path("witness") }

// Collateral returns the folder of the vendors' files that go with this machine's evidence.
func (h Home) Collateral() string { return h.Path("collateral") }

// Joined says where the server of an agent that came by a ticket is.
type Joined struct {
	Server  string `json:"server"` // its change history, in hexadecimal
	Channel string `json:"channel"`
}

// JoinedFile returns the path of an agent's Joined, which only such an agent has.
func (h Home) JoinedFile(agent string) string { return filepath.Join(h.Agent(agent), "joined.json") }

// JoinedAgents lists the agents that came by a ticket.
func (h Home) JoinedAgents() (names []string) {
	entries, _ := os.ReadDir(h.Path("agents")) // a home without agents has no such folder
	for _, e := range entries {
		if _, err := os.Stat(h.JoinedFile(e.Name())); err == nil {
			names = append(names, e.Name())
		}
	}
	return names
}

// DialChannel connects to the channel port of the home's own server. It looks the
// server up each time, because that may come back on another port.
func (h Home) DialChannel(ctx context.Context) (net.Conn, error) {
	address := h.Listening()
	if address == nil {
		return nil, errors.New("the server is not running")
	}
	return new(net.Dialer).DialContext(ctx, "tcp", address.Channel)
}

// Server returns a path within the server's folder.
func (h Home) Server(parts ...string) string { return h.Path("server", filepath.Join(parts...)) }

// Config is what a home remembers about its user.
type Config struct {
	Format int            `json:"format"`
	Key    signoff.KeyRef `json:"ssh_key"`
	// Founded says that the home has a server of its own. It is written last, so
	// an init that was interrupted can be run again.
	Founded bool `json:"founded"`
	// Servers pins the identifier of each server that --server has named.
	Servers map[string]string `json:"servers,omitempty"`
	// Logins has the person's login to each server, by its identifier.
	Logins map[string]*Login `json:"logins,omitempty"`
}

// A Login is one through the IdP. Its key can only read.
type Login struct {
	Key       signoff.KeyRef `json:"key"`
	Person    string         `json:"person"`
	Groups    []string       `json:"groups,omitzero"`
	Expires   time.Time      `json:"expires"`
	NoBrowser bool           `json:"no_browser,omitzero"`
}

// Config returns the home's configuration, which is empty if it has none.
func (h Home) Config() (*Config, error) {
	c := &Config{Format: 1}
	if err := ReadJSON(h.Path("config.json"), c); err != nil && !errors.Is(err, os.ErrNotExist) {
		return nil, err
	}
	if c.Format != 1 {
		return nil, fmt.Errorf("%s was made by a newer behalf", h)
	}
	return c, nil
}

// SaveConfig replaces the home's configuration.
func (h Home) SaveConfig(c *Config) error { return WriteJSON(h.Path("config.json"), c) }

// ReadJSON reads one of the home's files.
func ReadJSON(path string, v any) error {
	b, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	if err := codec.Unmarshal(b, v); err != nil {
		return fmt.Errorf("%s is damaged, or was written by a newer behalf: %w", path, err)
	}
	return nil
}

// WriteJSON durably replaces one of the home's files.
func WriteJSON(path string, v any) error {
	b, err := codec.Marshal(v)
	if err != nil {
		return err
	}
	return durable.Write(path, append(b, '\n'))
}

// Address says where the home's server is listening.
type Address struct {
	URL     string `json:"url"`
	Channel string `json:"channel"`
	Console string `json:"console,omitzero"`
	PID     int    `json:"pid"`
	// Certificate is the server's TLS certificate, which its own home trusts
	// under whatever name it dials.
	Certificate []byte `json:"certificate,omitzero"`
}

// ErrRunning says that the home's server is already listening.
var ErrRunning = errors.New("this home's server is already running")

const addressFile = "address.json"

// Two locks, which the system releases if their holder dies, say who has the
// server's folder. Any process that opens it holds the first. A server that is
// listening also holds the second, which is what makes its address believable:
// after a crash, a stranger could be on that port.

// TryLock takes the server's folder for this process, or returns nil if another has it.
// Those whose database has locks of its own can share it.
func (h Home) TryLock(shared bool) (*flock.Flock, error) {
	if err := os.MkdirAll(h.Server(), 0o700); err != nil {
		return nil, err
	}
	lock := flock.New(h.Server("open.lock"))
	if ok, err := map[bool]func() (bool, error){true: lock.TryRLock, false: lock.TryLock}[shared](); !ok {
		return nil, err
	}
	return lock, nil
}

// Announce publishes the address of this process, which holds the lock, until
// withdraw is called. It waits for any other that has done so.
func (h Home) Announce(ctx context.Context, a Address) (withdraw func(), err error) {
	// The address must be there before it is believable, so a third lock says who may write it.
	turn, lock := flock.New(h.Server("announce.lock")), flock.New(h.Server("listening.lock"))
	if _, err := turn.TryLockContext(ctx, 50*time.Millisecond); err != nil {
		return nil, err
	}
	if err = WriteJSON(h.Server(addressFile), a); err == nil {
		err = lock.Lock()
	}
	if err != nil {
		return nil, errors.Join(err, turn.Unlock())
	}
	return func() { _, _ = lock.Unlock(), turn.Unlock() }, nil // exiting would release them too
}

// Listening returns the address of the home's server, or nil if none is running.
func (h Home) Listening() *Address {
	lock := flock.New(h.Server("listening.lock"))
	if free, err := lock.TryRLock(); free || err != nil {
		_ = lock.Unlock() // fails only if it was not taken
		return nil
	}
	a := new(Address)
	if ReadJSON(h.Server(addressFile), a) != nil {
		return nil
	}
	return a
}

// LastAddress returns where the home's server last listened, which a stranger may have taken since.
func (h Home) LastAddress() (a Address) {
	_ = ReadJSON(h.Server(addressFile), &a) // it may never have run
	return a
}
