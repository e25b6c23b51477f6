package policy

import (
	"github.com/behalf-iam/behalf/internal/signoff"
)

func (r *reader) people() (people signoff.People) {
	holders := map[string]string{}
	for _, n := range r.document(PeopleFile, "people").need("people").named() {
		f := n.fields("roles", "ssh_keys")
		p := &signoff.Person{Name: n.key, Roles: f.get("roles").names()}
		for _, k := range f.need("ssh_keys").items() {
			key, err := signoff.ParseSSHKey(k.string())
			if err != nil {
				k.fail("%v", err)
				continue
			}
			if other, taken := holders[string(key.Marshal())]; taken {
				k.fail("this key is already %s's: a sign-off must name one person", other)
			}
			holders[string(key.Marshal())] = p.Name
			p.SSHKeys = append(p.SSHKeys, key)
		}
		people = append(people, p)
	}
	return people
}
