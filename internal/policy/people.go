package policy

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
)

func readPeople(top fields) (people signoff.People, idp *IdP) {
	idp = readIdP(top.filled("idp"))
	holders := map[string]string{}
	for _, n := range top.need("people").named() {
		f := n.fields("roles", "ssh_keys", "passkeys", "email", "subject")
		p := &signoff.Person{
			Name:    n.key,
			Roles:   f.get("roles").names(),
			Email:   strings.ToLower(f.filled("email").words()),
			Subject: f.filled("subject").words(),
		}

		claim := func(n node, what, value string) {
			if other, taken := holders[what+value]; taken && value != "" {
				n.fail("this %s is already %s's: a sign-off must name one person", what, other)
			}
			holders[what+value] = p.Name
		}
		claim(f.get("email"), "email", p.Email)
		claim(f.get("subject"), "subject", p.Subject)
		if idp == nil {
			f.without("the file has no idp", "email", "subject")
		}

		for _, k := range f.get("passkeys").items() {
			var key signoff.Passkey
			if err := key.UnmarshalText([]byte(k.string())); err != nil {
				k.fail("%v", err)
				continue
			}
			claim(k, "passkey", key.ID)
			claim(k, "passkey", key.Fingerprint())
			p.Passkeys = append(p.Passkeys, key)
		}

		keys := f.get("ssh_keys")
		if p.Email == "" && p.Subject == "" && !f.get("passkeys").present() {
			keys = f.need("ssh_keys")
		}
		for _, k := range keys.items() {
			key, err := signoff.ParseSSHKey(k.string())
			if err != nil {
				k.fail("%v", err)
				continue
			}
			claim(k, "key", string(key.Marshal()))
			p.SSHKeys = append(p.SSHKeys, key)
		}
		people = append(people, p)
	}
	return people, idp
}

// Person returns someone with the roles that they are listed with, and the roles of the groups
// that their sign-off showed. It returns nil if they are not listed, and no group gives them a role.
func (p *Policy) Person(name string, groups []string) *signoff.Person {
	listed := p.People.Named(name)
	if p.IdP == nil || len(groups) == 0 {
		return listed
	}
	person := signoff.Person{Name: name}
	if listed != nil {
		person = *listed
	}
	roles := slices.Clone(person.Roles)
	for _, group := range groups {
		if mapped, ok := p.IdP.Groups[group]; ok {
			person.Groups = append(person.Groups, group)
			roles = append(roles, mapped...)
		}
	}
	if listed == nil && len(roles) == 0 {
		return nil
	}
	person.Roles = slices.Compact(slices.Sorted(slices.Values(roles)))
	return &person
}

// Listed returns the person of people.yaml who has an account, or nil. A subject counts before
// an address, which can pass from one account to another.
func (p *Policy) Listed(subject, email string) *signoff.Person {
	var byEmail *signoff.Person
	for _, person := range p.People {
		if subject != "" && person.Subject == subject {
			return person
		}
		hasEmail := email != "" && person.Email == strings.ToLower(email)
		if hasEmail && (person.Subject == "" || subject == "") {
			byEmail = person
		}
	}
	return byEmail
}

// Verify checks a proof of any kind, and returns who gave the proof. The account is nil unless the proof is a login.
func (p *Policy) Verify(so *signoff.SignOff) (*signoff.Person, *signoff.Account, error) {
	if so.IDToken == "" {
		person, err := so.Verify(p.People)
		return person, nil, err
	}
	if p.IdP == nil {
		return nil, nil, errors.New("the policy names no IdP")
	}
	account, err := so.VerifyLogin(&p.IdP.Provider)
	if err != nil {
		return nil, nil, err
	}

	name := strings.ToLower(account.Email)
	if listed := p.Listed(account.Subject, account.Email); listed != nil {
		name = listed.Name
	} else if !text.IsName(name) || p.People.Named(name) != nil || p.Listed("", name) != nil {
		return nil, nil, fmt.Errorf(
			"the account %s has no verified email that can be a person's name: %s must ask for the scope email, list the account by its subject, or set trust_email",
			account.Subject, PeopleFile)
	}

	person := p.Person(name, account.Groups)
	if person == nil {
		return nil, nil, fmt.Errorf(
			"%s is not in %s, and no group that has a role there is among those in the ID token's claim %s: %s",
			name, PeopleFile, p.IdP.GroupsClaim, text.Clip(fmt.Sprintf("%q", account.Groups), 200))
	}
	return person, account, nil
}

// byGroup reports whether the IdP can give people any of roles.
func (p *Policy) byGroup(roles ...string) bool {
	if p.IdP != nil {
		for _, mapped := range p.IdP.Groups {
			if (&signoff.Person{Roles: mapped}).HasRole(roles) {
				return true
			}
		}
	}
	return false
}

func (p *Policy) hasRole(role string) bool {
	return len(p.People.WithRole([]string{role})) > 0 || p.byGroup(role)
}
