package connect

import (
	"context"
	"errors"
	"os"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/client"
	"github.com/behalf-iam/behalf/internal/identity/home"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/policy/drafts"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// activeFile has the home's copy of the active version.
const activeFile = "active.json"

// Active returns the server's policy, without its rules compiled. The home keeps a
// copy, because each call costs a signature, and with a security key a touch.
func (c *Connector) Active(ctx context.Context, server *client.Client) (*policy.Version, error) {
	var kept api.SignedPolicy
	if home.ReadJSON(c.Home.Path(activeFile), &kept) == nil {
		v, err := policy.NewVersion(kept.Statement, kept.Files, policy.Read)
		if err == nil && v.Hash == server.Server.Policy.Hash {
			return v, nil
		}
	}
	v, fetched, err := FetchPolicy(ctx, server)
	if err == nil {
		c.KeepActive(fetched.Statement, fetched.Files)
	}
	return v, err
}

// FetchPolicy asks the server for the active version, and returns that version with what the server sent.
func FetchPolicy(ctx context.Context, server *client.Client) (*policy.Version, *api.SignedPolicy, error) {
	signed := new(api.SignedPolicy)
	if err := server.Get(ctx, "/v1/policy", signed); err != nil {
		return nil, nil, err
	}
	v, err := policy.NewVersion(signed.Statement, signed.Files, policy.Read)
	return v, signed, err
}

// KeepActive replaces the home's copy of the active version.
func (c *Connector) KeepActive(statement string, files policy.Files) {
	kept := api.SignedPolicy{Statement: statement, Files: files}
	_ = home.WriteJSON(c.Home.Path(activeFile), kept) // it is only a copy
}

// Draft returns the policy in a folder, or the home's draft if dir is empty.
func (c *Connector) Draft(dir string) (policy.Files, error) {
	hint := "check the folder's name"
	if dir == "" {
		hint = "behalf init makes a home with one"
		if _, err := c.Config(); err != nil {
			return nil, err
		}
		dir = c.Home.Draft()
	}
	files, err := policy.ReadDir(dir)
	if errors.Is(err, os.ErrNotExist) {
		return nil, problem.Local("there is no policy in "+dir, hint)
	}
	return files, err
}

// DraftDiffers reports whether the home has a draft that differs from a version.
func (c *Connector) DraftDiffers(v *policy.Version) bool {
	draft, err := c.Draft("")
	return err == nil && len(drafts.Changes(v.Files, draft)) > 0
}

// Staleness returns a warning if the catalog is stale or soon will be, and else "".
func Staleness(p api.Policy) string {
	left := time.Until(p.Stale)
	switch {
	case left <= 0:
		return "the catalog is stale, so every call is denied until an owner runs: behalf policy renew"
	case p.DueSoon(time.Now()):
		return "in " + text.Duration(left) + " every call will be denied, unless an owner runs: behalf policy renew"
	}
	return ""
}
