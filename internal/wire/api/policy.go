package api

// This file has the statements by which owners sign a policy.

// A Manifest is the statement that makes a draft the next version. It names the
// version before it, so that an old version cannot be signed back in by replay.
type Manifest struct {
	Version  int               `json:"version"`
	Previous string            `json:"previous,omitempty"`
	Files    map[string]string `json:"files"` // hashes, by name
	// Owners are the fingerprints of the keys that may sign the next version. A witness, which
	// does not get the files, follows them from one statement to the next.
	Owners []string `json:"owners,omitempty"`
}

// Kind implements [signoff.Body].
func (Manifest) Kind() string { return "policy" }

// A Renewal is the statement that an owner still stands by the active version.
type Renewal struct {
	Policy string `json:"policy"` // the version's hash
}

// Kind implements [signoff.Body].
func (Renewal) Kind() string { return "renewal" }
