package policy

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"golang.org/x/crypto/ssh"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// A Version is a policy with its place in the chain.
type Version struct {
	*Policy
	Number    int
	Hash      string // of Statement
	Previous  string
	Statement string
	Signed    time.Time
	Files     Files

	MatrixHash, CatalogHash string
}

// NewVersion joins a manifest with its files, which load reads. It does not
// check who signed.
func NewVersion(statement string, files Files, load func(Files) (*Policy, error)) (*Version, error) {
	st, err := signoff.Parse[api.Manifest](statement)
	if err != nil {
		return nil, err
	}
	m := st.Body
	if !maps.Equal(m.Files, files.Hashes()) {
		return nil, errors.New("the files are not those that were signed")
	}
	p, err := load(files)
	if err != nil {
		return nil, err
	}
	if !slices.Equal(m.Owners, p.OwnerKeys()) {
		return nil, errors.New("the statement does not name the owners' keys that the files do")
	}
	return &Version{
		Policy: p, Number: m.Version, Hash: codec.Hash([]byte(statement)), Previous: m.Previous,
		Statement: statement, Signed: st.Time, Files: files,
		MatrixHash: m.Files[MatrixFile], CatalogHash: m.Files[CatalogFile],
	}, nil
}

// Next returns the manifest that would put files after v, or first if v is nil.
func (v *Version) Next(files Files) api.Manifest {
	m := api.Manifest{Version: 1, Files: files.Hashes()}
	if v != nil {
		m.Version = v.Number + 1
		m.Previous = v.Hash
	}
	if p, err := Read(files); err == nil {
		m.Owners = p.OwnerKeys()
	}
	return m
}

// OwnerKeys returns the fingerprints of the owners' SSH keys and passkeys, in order.
func (p *Policy) OwnerKeys() (fingerprints []string) {
	for _, person := range p.People {
		if !p.IsOwner(person) {
			continue
		}
		for _, key := range person.SSHKeys {
			fingerprints = append(fingerprints, ssh.FingerprintSHA256(key))
		}
		for _, key := range person.Passkeys {
			fingerprints = append(fingerprints, key.Fingerprint())
		}
	}
	slices.Sort(fingerprints)
	return fingerprints
}

// Follows reports whether v comes straight after previous, which is nil for the first.
func (v *Version) Follows(previous *Version) error {
	if want := previous.Next(nil); v.Number != want.Version || v.Previous != want.Previous {
		return fmt.Errorf("version %d was not signed on top of the active version, %d", v.Number, want.Version-1)
	}
	return nil
}

// MaySign reports whether a sign-off by person may renew or replace p.
func (p *Policy) MaySign(person *signoff.Person, so *signoff.SignOff) error {
	switch {
	case !p.IsOwner(person):
		return fmt.Errorf("only an owner may sign the policy: ask %s", p.OwnerNames())
	case p.Matrix.RequirePresence && !so.Presence:
		return errors.New("the matrix requires proof of presence to sign the policy: use a security key that asks for a touch, or a passkey in the console")
	}
	return nil
}
