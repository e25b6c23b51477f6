package inventory

import (
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// Managed returns an item for each of a server's agents that is enrolled to stay.
func Managed(agents []api.Agent) (items []Item) {
	for _, ag := range agents {
		if ag.Ephemeral {
			continue
		}
		item := Item{
			Source: "behalf", Kind: "agent", Name: ag.Name, ID: ag.Identifier, State: Active,
			Owner: ag.Owner, Ownerless: ag.OwnerLeft,
			Created: ag.Enrolled, Rotated: ag.Keyed, LastUsed: ag.LastUsed, NeverUsed: ag.LastUsed.IsZero(),
		}
		if ag.State == "revoked" {
			item.State = Disabled
		}
		items = append(items, item)
	}
	return items
}
