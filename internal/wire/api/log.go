package api

import (
	"net/url"
	"strconv"
	"time"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
)

// Seen is what a witness tells a server of how much the witness knows.
type Seen struct {
	Size int64 `json:"size"`
	// Owners is the time of the last change of owners that the witness has followed.
	Owners time.Time `json:"owners,omitzero"`
}

// Query returns s as the parameters of a URL.
func (s Seen) Query() string {
	return url.Values{
		"seen":   {strconv.FormatInt(s.Size, 10)},
		"owners": {s.Owners.UTC().Format(time.RFC3339Nano)},
	}.Encode()
}

// ParseSeen is the inverse of Query. What it cannot read counts as not seen.
func ParseSeen(q url.Values) (s Seen) {
	s.Size, _ = strconv.ParseInt(q.Get("seen"), 10, 64)
	s.Owners, _ = time.Parse(time.RFC3339, q.Get("owners"))
	return s
}

// A LogState is a server's answer to a witness.
type LogState struct {
	Key         string   `json:"key"` // the log's first key
	Checkpoint  string   `json:"checkpoint"`
	Successions []string `json:"successions,omitempty"`
	// Proof shows that the checkpoint extends what was seen.
	Proof tlog.TreeProof `json:"proof,omitempty"`

	// Owners are the fingerprints of the owners' keys, for a witness that knows no owners.
	Owners []string `json:"owners,omitempty"`
	// OwnersTime is when the owners last changed. Changes are the sign-offs of the policies
	// that changed the owners since what was seen.
	OwnersTime time.Time          `json:"owners_time,omitzero"`
	Changes    []*signoff.SignOff `json:"changes,omitempty"`

	// Restored is the last [Restoration], and RestoredProof shows that the checkpoint extends the restored tree.
	Restored      *signoff.SignOff `json:"restored,omitzero"`
	RestoredProof tlog.TreeProof   `json:"restored_proof,omitempty"`
}

// A Restoration is an owner's statement that the log was restored from a backup, and goes on from this tree.
type Restoration struct {
	Size   int64     `json:"size"`
	Root   tlog.Hash `json:"root"`
	Reason string    `json:"reason"`
}

// Kind implements [signoff.Body].
func (Restoration) Kind() string { return "restoration" }

// A Preview says what a draft would change.
type Preview struct {
	// Requests is how many were decided again, the earliest of them at Since.
	Requests int       `json:"requests"`
	Since    time.Time `json:"since,omitzero"`
	Changed  []Changed `json:"changed"`
	// More counts the requests that would differ in ways that Changed has no room for.
	More   int            `json:"more,omitzero"`
	Grants []ChangedGrant `json:"grants"`
}

// Changed counts like requests whose outcome would differ. An outcome is allowed, held, denied
// with a code and a rule, or unknown.
type Changed struct {
	Agent   string  `json:"agent"`
	Tool    string  `json:"tool"`
	Action  string  `json:"action"`
	Active  string  `json:"active"`
	Draft   string  `json:"draft"`
	Count   int     `json:"count"`
	Entries []int64 `json:"entries"` // the last few
}

// A ChangedGrant is a standing grant of which a draft would allow less, or more.
type ChangedGrant struct {
	ID     string    `json:"id"`
	Agent  string    `json:"agent"`
	Person string    `json:"person"`
	Loses  scope.Set `json:"loses"`
	Gains  scope.Set `json:"gains"`
	Why    string    `json:"why,omitzero"`
}
