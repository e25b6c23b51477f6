package cli

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/client"
	"github.com/behalf-iam/behalf/internal/client/run"
	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/server"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/internal/wire/channel"
)

// patience outlasts the wait for a push to an approver's phone.
const patience = 3 * time.Minute

func (a *app) config() (*home.Config, error) {
	// Isolation is what stops an agent. This only saves it from a confusing error.
	if os.Getenv(run.SocketVariable) != "" {
		return nil, failure("this is inside a run, and an agent cannot act as its person", "run the command in a terminal of your own")
	}
	if a.home == "" {
		_, err := home.Find(os.Getenv("BEHALF_HOME"))
		return nil, err
	}
	return a.home.Config()
}

func (a *app) needHome() (*home.Config, error) {
	config, err := a.config()
	if err == nil && !config.Founded {
		err = cmp.Or(a.onlyJoined(), failure(fmt.Sprintf("there is no home at %s", a.home),
			"make one with behalf init or behalf tool add, or name another with BEHALF_HOME or --server"))
	}
	return config, err
}

// onlyJoined refuses a person's command in a home, not founded, that holds agents of another server.
func (a *app) onlyJoined() error {
	if joined := a.home.JoinedAgents(); len(joined) > 0 {
		return failure("this home only holds agents that joined another server: "+strings.Join(joined, ", "),
			"a person does that on their own machine, and gives such an agent its scopes with behalf grant")
	}
	return nil
}

// dial returns a client that cannot sign.
func (a *app) dial(ctx context.Context) (*client.Client, *home.Config, error) {
	dial := a.dialLocal
	if a.server != "" {
		dial = a.dialRemote
	}
	c, config, err := dial(ctx)
	if err == nil {
		err = a.witness(ctx, c)
	}
	return c, config, err
}

func (a *app) dialLocal(ctx context.Context) (*client.Client, *home.Config, error) {
	config, err := a.needHome()
	if err != nil {
		return nil, nil, err
	}
	local := &localDialer{config: a.serverConfig()}
	a.cleanups = append(a.cleanups, local.open.Wait)
	c, err := client.New(ctx, "http://localhost", &http.Transport{DialContext: local.dial, DisableKeepAlives: true, ResponseHeaderTimeout: patience})
	return c, config, err
}

// connect returns a client that signs as this person. It warns of a catalog that
// is about to go stale.
func (a *app) connect(ctx context.Context) (*client.Client, error) {
	c, err := a.connectQuietly(ctx)
	if err == nil && staleness(c.Server.Policy) != "" {
		say("warning: %s", staleness(c.Server.Policy))
	}
	return c, err
}

func (a *app) connectQuietly(ctx context.Context) (*client.Client, error) {
	c, config, err := a.dial(ctx)
	if err != nil {
		return nil, err
	}
	if a.sshKey == "" && c.Server.IdP != nil && config.Logins[c.Identity.Identifier().String()] != nil {
		return c, a.signByLogin(ctx, c, config)
	}
	key := config.Key
	if a.sshKey != "" || key.Public == "" {
		if key, err = a.findKey(); err != nil {
			return nil, err
		}
	}
	if key.Public == "" && c.Server.IdP != nil {
		return nil, failure("you are not logged in", "use behalf login, or name an SSH key with --ssh-key")
	} else if key.Public == "" {
		return nil, failure("found no SSH key to sign with", "name one with --ssh-key")
	}
	c.Signer = a.signer(key)
	return c, nil
}

// staleness returns a warning if the catalog is stale or soon will be.
func staleness(p api.Policy) string {
	switch left := time.Until(p.Stale); {
	case left <= 0:
		return "the catalog is stale, so every call is denied until an owner runs: behalf policy renew"
	case p.DueSoon(time.Now()):
		return "in " + text.Duration(left) + " every call will be denied, unless an owner runs: behalf policy renew"
	}
	return ""
}

func (a *app) signer(key signoff.KeyRef) *signoff.Signer {
	if key.File != "" && !filepath.IsAbs(key.File) {
		key.File = a.home.Path(key.File)
	}
	return &signoff.Signer{
		Key: key, AgentSocket: os.Getenv("SSH_AUTH_SOCK"), Notice: func(s string) { say("%s", s) },
		Passphrase: func(file string) ([]byte, error) {
			passphrase, err := askHidden("Passphrase for " + file + ": ")
			if err != nil {
				return nil, failure(file+" has a passphrase, and "+err.Error(), "add the key to ssh-agent with ssh-add")
			}
			return passphrase, nil
		},
	}
}

// findKey returns the key that --ssh-key names, else the first of the usual files,
// else the first in ssh-agent, else none.
func (a *app) findKey() (signoff.KeyRef, error) {
	if a.sshKey != "" {
		path, err := filepath.Abs(a.sshKey)
		if err != nil {
			return signoff.KeyRef{}, err
		}
		return signoff.FindKey(path)
	}
	if dir, err := os.UserHomeDir(); err == nil {
		for _, name := range []string{"id_ed25519", "id_ecdsa", "id_ed25519_sk", "id_ecdsa_sk", "id_rsa"} {
			if key, err := signoff.FindKey(filepath.Join(dir, ".ssh", name)); err == nil {
				return key, nil
			}
		}
	}
	if keys := signoff.AgentKeys(os.Getenv("SSH_AUTH_SOCK")); len(keys) > 0 {
		return keys[0], nil
	}
	return signoff.KeyRef{}, nil
}

// serverURL returns that of --server, which may have been copied from the console.
func (a *app) serverURL() string {
	return strings.TrimSuffix(strings.TrimRight(a.server, "/"), "/console")
}

func (a *app) dialRemote(ctx context.Context) (*client.Client, *home.Config, error) {
	base := a.serverURL()
	u, err := url.Parse(base)
	if err != nil || u.Host == "" || u.User != nil || u.Scheme != "https" && (u.Scheme != "http" || !policy.IsLoopback(u.Hostname())) {
		return nil, nil, usagef("--server takes an https URL, or an http one on loopback")
	}
	config, err := a.config()
	if err != nil {
		return nil, nil, err
	}
	c, err := client.New(ctx, base, &http.Transport{
		Proxy: http.ProxyFromEnvironment, DialContext: (&net.Dialer{Timeout: 15 * time.Second}).DialContext,
		TLSHandshakeTimeout: 15 * time.Second, ResponseHeaderTimeout: patience,
	})
	if err != nil {
		return nil, nil, failure(fmt.Sprintf("cannot reach %s: %v", base, err), "check the URL, and that behalf serve is running there")
	}
	// Otherwise one server could collect sign-offs for another by giving its name.
	switch id, pinned := c.Identity.Identifier().String(), config.Servers[base]; pinned {
	case id:
	case "":
		if config.Servers == nil {
			config.Servers = map[string]string{}
		}
		config.Servers[base] = id
		say("first use of %s: remembering that it is %s", base, id)
		err = a.home.SaveConfig(config)
	default:
		err = failure(fmt.Sprintf("%s was %s, and now says that it is %s", base, pinned, id),
			"if it really was replaced, remove it from "+a.home.Path("config.json"))
	}
	return c, config, err
}

// channelDialer returns the way to c's channel port, or failing that to its WebSocket.
func (a *app) channelDialer(c *client.Client) func(context.Context) (net.Conn, error) {
	if a.server == "" {
		return a.home.DialChannel
	}
	return run.DialTo(channel.Ways(a.serverURL(), a.channelAddress(c, "")))
}

// channelAddress returns where c's channel port is. If that listens on every
// address, the host is that of --server, or else own.
func (a *app) channelAddress(c *client.Client, own string) string {
	host, port, err := net.SplitHostPort(c.Server.Channel)
	if err != nil || !net.ParseIP(host).IsUnspecified() {
		return c.Server.Channel
	}
	u, _ := url.Parse(a.server) // dialRemote has parsed it
	return net.JoinHostPort(cmp.Or(u.Hostname(), own), port)
}

// A localDialer reaches the home's server. If that is not running, it opens the
// home in this process for the length of one call, so that setting up and reading
// the log need no server, and a question at the terminal never locks one out.
type localDialer struct {
	config server.Config
	open   sync.WaitGroup
}

func (d *localDialer) dial(ctx context.Context, _, _ string) (net.Conn, error) {
	for {
		if address := d.config.Home.Listening(); address != nil {
			return dialAddress(ctx, address)
		}
		s, err := server.Open(ctx, d.config)
		if errors.Is(err, home.ErrRunning) {
			continue
		}
		if err != nil {
			return nil, err
		}
		near, far := net.Pipe()
		l := channel.NewListener()
		api := &http.Server{Handler: s.Handler(), ReadHeaderTimeout: time.Minute, ConnState: func(_ net.Conn, state http.ConnState) {
			if state == http.StateClosed {
				l.Close()
			}
		}}
		d.open.Go(func() {
			_ = api.Serve(l) // it ends when the one connection does
			if err := s.Close(); err != nil {
				say("warning: closing the home: %v", err)
			}
		})
		l.Give(far)
		return near, nil
	}
}

func dialAddress(ctx context.Context, address *home.Address) (net.Conn, error) {
	_, hostPort, _ := strings.Cut(address.URL, "://")
	if address.Certificate == nil {
		return new(net.Dialer).DialContext(ctx, "tcp", hostPort)
	}
	return (&tls.Dialer{Config: &tls.Config{
		InsecureSkipVerify: true, //nolint:gosec // the certificate is pinned below
		VerifyConnection: func(s tls.ConnectionState) error {
			if !bytes.Equal(s.PeerCertificates[0].Raw, address.Certificate) {
				return errors.New("the server's certificate is not the one that it announced")
			}
			return nil
		},
	}}).DialContext(ctx, "tcp", hostPort)
}

// active returns the server's policy, without its rules compiled. The home keeps a
// copy, because each call costs a signature, and with a security key a touch.
func (a *app) active(ctx context.Context, c *client.Client) (*policy.Version, error) {
	var signed api.SignedPolicy
	if home.ReadJSON(a.home.Path(activeFile), &signed) == nil {
		if v, err := policy.NewVersion(signed.Statement, signed.Files, policy.Read); err == nil && v.Hash == c.Server.Policy.Hash {
			return v, nil
		}
	}
	v, fetched, err := fetchPolicy(ctx, c)
	if err == nil {
		a.keepActive(fetched.Statement, fetched.Files)
	}
	return v, err
}

// fetchPolicy asks the server for the active version, and returns it with what was sent.
func fetchPolicy(ctx context.Context, c *client.Client) (*policy.Version, *api.SignedPolicy, error) {
	signed := new(api.SignedPolicy)
	if err := c.Get(ctx, "/v1/policy", signed); err != nil {
		return nil, nil, err
	}
	v, err := policy.NewVersion(signed.Statement, signed.Files, policy.Read)
	return v, signed, err
}

const activeFile = "active.json"

func (a *app) keepActive(statement string, files policy.Files) {
	_ = home.WriteJSON(a.home.Path(activeFile), api.SignedPolicy{Statement: statement, Files: files}) // it is only a copy
}

// whoAmI returns the person who signs for c, as a policy knows them.
func whoAmI(c *client.Client, v *policy.Policy) (*signoff.Person, error) {
	if l := c.Login; l != nil {
		if person := v.Person(l.Person, l.Groups); person != nil && v.IdP != nil {
			return person, nil
		}
		return nil, failure(l.Person+" has no role in the active policy", "use behalf login again, or ask "+v.OwnerNames())
	}
	key, err := c.Signer.PublicKey()
	if err != nil {
		return nil, err
	}
	if person := v.People.WithKey(key); person != nil {
		return person, nil
	}
	other := "sign with another (--ssh-key)"
	if v.IdP != nil {
		other = "use behalf login"
	}
	return nil, failure("your key belongs to nobody in the active policy", other+", or ask "+v.OwnerNames()+" to add it to "+policy.PeopleFile)
}
