package policy

import (
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/wire/api"
	"github.com/behalf-iam/behalf/internal/wire/channel"
	"github.com/behalf-iam/behalf/ockam"
)

// A Partner is another organisation's server, whose agents may visit.
type Partner struct {
	Name   string
	Server ockam.Identifier
	// Person answers for what the partner's agents do here, which Allow bounds.
	Person string
	Allow  scope.Set
	allow  node
}

// Partner returns the partner with a name, or nil.
func (p *Policy) Partner(name string) *Partner {
	return p.findPartner(func(partner *Partner) bool { return partner.Name == name })
}

// PartnerWith returns the partner whose server has an identifier, or nil.
func (p *Policy) PartnerWith(server ockam.Identifier) *Partner {
	return p.findPartner(func(partner *Partner) bool { return partner.Server == server })
}

func (p *Policy) findPartner(match func(*Partner) bool) *Partner {
	if i := slices.IndexFunc(p.Partners, match); i >= 0 {
		return p.Partners[i]
	}
	return nil
}

func (p *Policy) readPartners(all node) {
	for _, n := range all.named() {
		f := n.fields("server", "person", "allow")
		partner := &Partner{
			Name:   n.key,
			Server: f.need("server").identifier(),
			Person: f.need("person").name(),
			allow:  f.need("allow"),
		}
		if len(n.key) > 24 || strings.Contains(n.key, "@") {
			n.fail("a partner's name has at most 24 characters and no @, since it ends the names of its agents")
		}
		if other := p.PartnerWith(partner.Server); other != nil {
			f.get("server").fail("this server is already the partner %s", other.Name)
		}
		if f.get("person").present() && p.People.Named(partner.Person) == nil {
			f.get("person").fail("%s is not listed under people", partner.Person)
		}

		for _, item := range partner.allow.items() {
			s, err := scope.Parse(item.string())
			if err != nil {
				item.fail("%v", err)
				continue
			}
			partner.Allow = append(partner.Allow, s)
		}
		p.Partners = append(p.Partners, partner)
	}
}

// checkPartners holds what each partner is allowed to what the partner's person could grant.
func (p *Policy) checkPartners() {
	for _, partner := range p.Partners {
		for _, s := range partner.Allow {
			if t := p.Tools.Named(s.Tool()); t != nil && t.Kind == PartnerTool {
				partner.allow.fail("%s is another organisation's tool, which only that one can allow", t.Name)
			} else if why := p.MayGrant(s, Granting{Person: partner.Person}); why != nil {
				partner.allow.fail("%s", why.Detail)
			}
		}
	}
}

func (n node) identifier() ockam.Identifier {
	id, err := ockam.ParseIdentifier(n.string())
	if n.present() && err != nil {
		n.fail("%s is an identifier, an I and 64 hexadecimal digits: behalf status shows it there", n.key)
	}
	return id
}

// readPartnerTool reads where a tool of the kind [PartnerTool] is.
func readPartnerTool(f fields) *api.Visit {
	f.without("its own organisation decides the rest",
		"upstream", "ca", "routes", "openapi", "labels", "credential", "also", "boundary",
		"encoded_slashes", "cookies", "private_keys", "refuse_headers", "refuse_parameters")
	v := &api.Visit{Server: f.need("server").identifier(), Channel: f.need("channel").words()}
	if err := channel.CheckAddress(v.Channel); err != nil && f.get("channel").present() {
		f.get("channel").fail("%v", err)
	}
	if strings.HasPrefix(f.get("host").string(), "*.") {
		f.get("host").fail("a partner's tool has one host name")
	}
	return v
}

// PartnerToolsIn returns a line for each partner's tool that some scopes name.
// The line has the tool's name and the identifier of the partner's server.
func (ts *Tools) PartnerToolsIn(scopes scope.Set) string {
	var lines []string
	for _, t := range ts.All {
		if t.Kind == PartnerTool && scopes.Names(t.Name) {
			lines = append(lines, t.Name+" "+t.Visit.Server.String())
		}
	}
	return strings.Join(lines, "\n")
}
