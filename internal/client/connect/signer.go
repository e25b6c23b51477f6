package connect

import (
	"context"
	"errors"
	"os"
	"path/filepath"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/client"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/policy"
)

// AsPerson returns a client that signs as this person. It warns of a catalog that is about to go stale.
func (c *Connector) AsPerson(ctx context.Context) (*client.Client, error) {
	server, err := c.Quietly(ctx)
	if err != nil {
		return nil, err
	}
	if warning := Staleness(server.Server.Policy); warning != "" {
		c.Say("warning: %s", warning)
	}
	return server, nil
}

// Quietly is AsPerson without the warning.
func (c *Connector) Quietly(ctx context.Context) (*client.Client, error) {
	server, config, err := c.Dial(ctx)
	if err != nil {
		return nil, err
	}
	hasIdP := server.Server.IdP != nil
	if c.SSHKey == "" && hasIdP && config.Logins[server.Identity.Identifier().String()] != nil {
		return server, c.signByLogin(ctx, server, config)
	}
	key := config.Key
	if c.SSHKey != "" || key.Public == "" {
		if key, err = c.findKey(); err != nil {
			return nil, err
		}
	}
	switch {
	case key.Public == "" && hasIdP:
		return nil, problem.Local("you are not logged in", "use behalf login, or name an SSH key with --ssh-key")
	case key.Public == "":
		return nil, problem.Local("found no SSH key to sign with", "name one with --ssh-key")
	}
	server.Signer = c.Signer(key)
	return server, nil
}

// AsOwner returns a client that signs as an owner of the active policy, and that policy.
func (c *Connector) AsOwner(ctx context.Context) (*client.Client, *policy.Version, error) {
	server, err := c.Quietly(ctx)
	if err != nil {
		return nil, nil, err
	}
	active, err := c.Active(ctx, server)
	if err != nil {
		return nil, nil, err
	}
	person, err := WhoAmI(server, active.Policy)
	if err == nil && !active.IsOwner(person) {
		err = problem.Local("only an owner may sign the policy, and "+person.Name+" is not one",
			"ask "+active.OwnerNames()+"; if that is you, use --ssh-key, or behalf logout")
	}
	return server, active, err
}

// WhoAmI returns the person who signs for a client, as a policy knows them.
func WhoAmI(server *client.Client, p *policy.Policy) (*signoff.Person, error) {
	if login := server.Login; login != nil {
		if person := p.Person(login.Person, login.Groups); person != nil && p.IdP != nil {
			return person, nil
		}
		return nil, problem.Local(login.Person+" has no role in the active policy",
			"use behalf login again, or ask "+p.OwnerNames())
	}
	key, err := server.Signer.PublicKey()
	if err != nil {
		return nil, err
	}
	if person := p.People.WithKey(key); person != nil {
		return person, nil
	}
	other := "sign with another (--ssh-key)"
	if p.IdP != nil {
		other = "use behalf login"
	}
	return nil, problem.Local("your key belongs to nobody in the active policy",
		other+", or ask "+p.OwnerNames()+" to add it to "+policy.PeopleFile)
}

// Signer returns what signs with a key, and asks for the key's passphrase if need be.
func (c *Connector) Signer(key signoff.KeyRef) *signoff.Signer {
	if key.File != "" && !filepath.IsAbs(key.File) {
		key.File = c.Home.Path(key.File)
	}
	return &signoff.Signer{
		Key:         key,
		AgentSocket: os.Getenv("SSH_AUTH_SOCK"),
		Notice:      func(s string) { c.Say("%s", s) },
		Passphrase: func(file string) ([]byte, error) {
			passphrase, err := c.AskHidden("Passphrase for " + file + ": ")
			if err != nil {
				return nil, problem.Local(file+" has a passphrase, and "+err.Error(),
					"add the key to ssh-agent with ssh-add")
			}
			return passphrase, nil
		},
	}
}

// findKey returns the key that the person has named, else the first of the usual files,
// else the first key in ssh-agent, else no key.
func (c *Connector) findKey() (signoff.KeyRef, error) {
	if c.SSHKey != "" {
		path, err := filepath.Abs(c.SSHKey)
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
	if inAgent := signoff.AgentKeys(os.Getenv("SSH_AUTH_SOCK")); len(inAgent) > 0 {
		return inAgent[0], nil
	}
	return signoff.KeyRef{}, nil
}

// generatedKey is where FirstKey puts the key that it makes, within the home.
const generatedKey = "ssh/id_ed25519"

// FirstKey finds the key of a new home's owner, or makes a key.
func (c *Connector) FirstKey() (signoff.KeyRef, error) {
	key, err := c.findKey()
	if err != nil || key.Public != "" {
		return key, err
	}
	path := c.Home.Path(generatedKey)
	key, err = signoff.GenerateKey(path)
	if errors.Is(err, os.ErrExist) {
		key, err = signoff.FindKey(path) // from an init that was interrupted
	}
	if err == nil {
		c.Say("found no SSH key, so made one without a passphrase; add one with: ssh-keygen -p -f %s", text.Quote(path))
	}
	key.File = generatedKey // relative, so that the home can be moved
	return key, err
}
