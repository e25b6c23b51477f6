package inventory

import (
	"cmp"
	"strings"
)

// An entraEntry is an application or a service principal. Neither tells of use.
type entraEntry struct {
	AppID        string            `json:"appId"`
	DisplayName  string            `json:"displayName"`
	Type         string            `json:"servicePrincipalType"`
	Enabled      *bool             `json:"accountEnabled"`
	Created      stamp             `json:"createdDateTime"`
	Passwords    []entraCredential `json:"passwordCredentials"`
	Certificates []entraCredential `json:"keyCredentials"`
	// Owners is nil unless the listing was asked to expand them.
	Owners []struct {
		ID          string `json:"id"`
		Principal   string `json:"userPrincipalName"`
		DisplayName string `json:"displayName"`
		Enabled     *bool  `json:"accountEnabled"`
	} `json:"owners"`
}

// An entraCredential leaves out hint and secretText, which hold some or all of a password.
type entraCredential struct {
	KeyID string `json:"keyId"`
	Start stamp  `json:"startDateTime"`
	End   stamp  `json:"endDateTime"`
}

// entraItems returns the identity, and then each of its credentials.
func (e *entraEntry) entraItems() []Item {
	it := Item{Source: "entra", Kind: "application", Name: cmp.Or(e.DisplayName, e.AppID), ID: e.AppID, Created: e.Created.Time, State: state(e.Enabled != nil && !*e.Enabled)}
	if e.Type != "" || e.Enabled != nil {
		it.Kind = "service principal"
	}
	var owners []string
	for _, o := range e.Owners {
		if o.Enabled == nil || *o.Enabled {
			owners = append(owners, cmp.Or(o.Principal, o.DisplayName, o.ID))
		}
	}
	it.Owner, it.Ownerless = strings.Join(owners, ", "), e.Owners != nil && len(owners) == 0
	items := []Item{it}
	add := func(kind string, credentials []entraCredential) {
		for _, c := range credentials {
			it.Kind, it.ID, it.Created, it.Rotated, it.Expires = kind, c.KeyID, c.Start.Time, c.Start.Time, c.End.Time
			items = append(items, it)
		}
	}
	add("client secret", e.Passwords)
	add("certificate", e.Certificates)
	return items
}
