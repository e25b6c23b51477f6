// Package entry is the log's stored format: one flat [Entry] for every type of event, and a table of those types.
//
// It knows nothing of trees or databases, so that the rules can make and read entries with neither.
package entry

import (
	"cmp"
	"time"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/identity/grant"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/watch"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// The outcomes of an allowed request.
const (
	Completed = "completed" // the whole reply was passed on, whatever its status
	Failed    = "failed"    // the tool or the agent broke off
	Cut       = "cut"       // it was no longer allowed
)

// An Entry is one event in the log. Its JSON, on one line, is the tree's leaf.
type Entry struct {
	Index int64     `json:"index"`
	Time  time.Time `json:"time"`
	Type  string    `json:"type"`

	Agent      string `json:"agent,omitzero"`
	Identifier string `json:"identifier,omitzero"`
	Person     string `json:"person,omitzero"` // who answers for it, or whom it is about
	By         string `json:"by,omitzero"`     // who signed, if that can be someone else
	Grant      string `json:"grant,omitzero"`
	Run        string `json:"run,omitzero"`

	// Of a delegated grant: the grant above it, the agent of that grant, and the hand-overs so far.
	Parent     string            `json:"parent,omitzero"`
	Delegator  string            `json:"delegator,omitzero"`
	Depth      int               `json:"depth,omitzero"`
	Delegation *grant.Delegation `json:"delegation,omitzero"`
	// Of a partner's grant: the link that was signed there, and the part of its scope that counts here.
	Partner string    `json:"partner,omitzero"`
	Link    *api.Link `json:"link,omitzero"`
	Scopes  scope.Set `json:"scopes,omitzero"`

	Tool     string       `json:"tool,omitzero"`
	Action   string       `json:"action,omitzero"`
	Resource string       `json:"resource,omitzero"`
	Host     string       `json:"host,omitzero"`
	Method   string       `json:"method,omitzero"`
	Code     problem.Code `json:"code,omitzero"`
	Rule     string       `json:"rule,omitzero"`
	Detail   string       `json:"detail,omitzero"`
	Judged   time.Time    `json:"judged,omitzero"` // input.time, if a rule reads it

	// Housekeeping marks what MCP needs besides calls, for which any scope on the tool is enough.
	Housekeeping bool `json:"housekeeping,omitzero"`
	// Constraints are the constraints that applied to a request.
	Constraints []string `json:"constraints,omitzero"`
	Trace       string   `json:"trace,omitzero"` // its W3C traceparent
	RestsOn     *Grounds `json:"rests_on,omitzero"`

	// Also is what else a request does, and Relations what a remote store said of it.
	Also      []scope.Part    `json:"also,omitzero"`
	Relations []policy.Answer `json:"relations,omitzero"`
	Risk      string          `json:"risk,omitzero"`

	// Labels are a request's own labels. Touched are the labels that the request's run had before,
	// or that a run has now.
	Labels    policy.Labels  `json:"labels,omitzero"`
	Touched   policy.Labels  `json:"touched,omitzero"`
	Peers     []string       `json:"peers,omitzero"` // the runs that a run has called
	AgentRisk policy.Risk    `json:"agent_risk,omitzero"`
	Finding   *watch.Finding `json:"finding,omitzero"`
	Profile   *watch.Profile `json:"profile,omitzero"`

	Callee   string    `json:"callee,omitzero"` // the run of the agent that is called
	Meters   []Meter   `json:"meters,omitzero"`
	Verdicts []Verdict `json:"verdicts,omitzero"`

	Approval    string   `json:"approval,omitzero"`
	Fingerprint string   `json:"fingerprint,omitzero"` // of a held request
	Content     string   `json:"content,omitzero"`     // the hash of what its approvers are shown
	Classes     []string `json:"classes,omitzero"`     // that hold it
	Confirmed   []string `json:"confirmed,omitzero"`   // how the IdP confirmed an approver

	// OwnCredential says that the agent's own login was passed on: it was not token-blind.
	OwnCredential bool `json:"own_credential,omitzero"`

	Request  int64  `json:"request,omitzero"` // the entry that allowed what has finished
	Outcome  string `json:"outcome,omitzero"`
	Status   int    `json:"status,omitzero"`
	Sent     int64  `json:"sent,omitzero"`
	Received int64  `json:"received,omitzero"`
	Body     string `json:"body,omitzero"`  // the hash of the request's body
	Reply    string `json:"reply,omitzero"` // and of the reply's, as the agent got it
	// Masked has the kinds of secret that were overwritten in what the agent sent.
	Masked []string `json:"masked,omitzero"`
	// RequestID is what a cloud's own logs call the request.
	RequestID string `json:"request_id,omitzero"`

	// Of a person's account at the IdP.
	Issuer  string   `json:"issuer,omitzero"`
	Subject string   `json:"subject,omitzero"`
	Email   string   `json:"email,omitzero"`
	Groups  []string `json:"groups,omitzero"` // that give roles
	Login   string   `json:"login,omitzero"`  // the hash of the key or token that may read
	Signal  string   `json:"signal,omitzero"` // the hash of the IdP's ID for it

	// Of a lease, or of a token that was obtained from the IdP.
	Form     string `json:"form,omitzero"`
	Audience string `json:"audience,omitzero"`
	Lease    string `json:"lease,omitzero"` // its jti
	KeyID    string `json:"key_id,omitzero"`
	Client   string `json:"client,omitzero"`
	Bound    string `json:"bound,omitzero"` // the thumbprint of the key that it is worthless without
	// Enforcer asked about a request that came with the lease. BodyUnseen says that it did not pass the body on.
	Enforcer   string `json:"enforcer,omitzero"`
	BodyUnseen bool   `json:"body_unseen,omitzero"`
	Exchanged  int64  `json:"exchanged,omitzero"` // the month's ID-JAGs, with this one

	Node       string     `json:"node,omitzero"`    // of the server, which has the channel
	Channel    string     `json:"channel,omitzero"` // the handshake hash
	Address    string     `json:"address,omitzero"` // from which it comes
	Assurance  string     `json:"assurance,omitzero"`
	Isolated   *bool      `json:"isolated,omitzero"`
	Box        api.Box    `json:"box,omitzero"`
	Serves     bool       `json:"serves,omitzero"`
	Declared   api.Labels `json:"declared,omitzero"`
	Invitation string     `json:"invitation,omitzero"`
	Credential string     `json:"credential,omitzero"` // hashes
	Receipt    string     `json:"receipt,omitzero"`
	Expires    time.Time  `json:"expires,omitzero"`
	History    string     `json:"history,omitzero"` // an Ockam change history, in hexadecimal

	Basis        string            `json:"basis,omitzero"` // of the assurance: none, evidence or statement
	Platform     string            `json:"platform,omitzero"`
	Measurements map[string]string `json:"measurements,omitempty"` // the allowed state that it was in
	LogKey       string            `json:"log_key,omitzero"`

	Secret       string   `json:"secret,omitzero"` // its name
	From         string   `json:"from,omitzero"`   // its place in an outside store
	Destinations []string `json:"destinations,omitzero"`

	Version int              `json:"version,omitzero"`
	Follows int64            `json:"follows,omitzero"` // the entry of the version before
	SignOff *signoff.SignOff `json:"signoff,omitzero"`

	// These name side records.
	Args     string            `json:"args,omitzero"`
	Held     string            `json:"held,omitzero"`
	Evidence string            `json:"evidence,omitzero"`
	Files    map[string]string `json:"files,omitzero"`
	Bundles  []string          `json:"bundles,omitzero"` // Sigstore's

	Policy  string `json:"policy"`
	Matrix  string `json:"matrix"`
	Catalog string `json:"catalog"`

	// Records and Sealed are stored beside the entry, outside the tree.
	Records []Record `json:"-"`
	Sealed  []byte   `json:"-"`
}

// Grounds are the indexes of the entries that another rests on, so that its story takes no search.
type Grounds struct {
	Policy  int64 `json:"policy"`
	Renewal int64 `json:"renewal,omitzero"`
	// Grant is the parent, for a grant's own entry.
	Grant     int64 `json:"grant,omitzero"`
	Admission int64 `json:"admission,omitzero"`
	Held      int64 `json:"held,omitzero"`
}

// A Verdict is what a checker said for a constraint.
type Verdict struct {
	Constraint string `json:"constraint"`
	Checker    string `json:"checker"`
	Result     string `json:"result"`        // passed, blocked, timeout or failed
	Rule       string `json:"rule,omitzero"` // the checker's own
}

// A Meter is how much of some limits has been used, this request included. They are
// a grant's own, a class's under that grant, or an agent's.
type Meter struct {
	Grant      string `json:"grant,omitzero"`
	Class      string `json:"class,omitzero"`
	Identifier string `json:"identifier,omitzero"`
	Used       int64  `json:"used"`
	// Rested is when the rate limit will have its whole burst back.
	Rested time.Time `json:"rested,omitzero"`
}

// Attach stores data beside e, and returns the hash by which e must name it.
func (e *Entry) Attach(data []byte) string {
	hash := codec.Hash(data)
	e.Records = append(e.Records, Record{Hash: hash, Data: data})
	return hash
}

// Record returns the attached data with that hash, or nil.
func (e *Entry) Record(hash string) []byte {
	for _, r := range e.Records {
		if r.Hash == hash {
			return r.Data
		}
	}
	return nil
}

// PolicyFiles returns the files of a signed policy, from the entry's records.
func (e *Entry) PolicyFiles() policy.Files {
	files := policy.Files{}
	for name, hash := range e.Files {
		files[name] = e.Record(hash)
	}
	return files
}

// PolicyBundles returns the Sigstore bundles of a signed policy, from the entry's records.
func (e *Entry) PolicyBundles() (bundles [][]byte) {
	for _, hash := range e.Bundles {
		bundles = append(bundles, e.Record(hash))
	}
	return bundles
}

// Granted returns the grant that e issues.
func (e *Entry) Granted() (*grant.Grant, error) {
	g, err := grant.Parse(cmp.Or(e.Link, &api.Link{SignOff: e.SignOff, Delegation: e.Delegation}).Statement())
	if err == nil && e.Partner != "" {
		g = e.Narrow(g)
		g.Run, g.ParentRun = "", "" // the partner sees to the runs, and says so in each proof
	}
	return g, err
}

// Narrow returns a partner's grant with the name and the scope that e gives the grant.
// The grant's pins are for the partner to check.
func (e *Entry) Narrow(g *grant.Grant) *grant.Grant {
	here := *g
	here.Agent = e.Agent
	here.Scope = e.Scopes
	here.Workload = nil
	return &here
}

// A Record is data that an entry names by hash.
type Record struct {
	Entry int64  `json:"entry"`
	Hash  string `json:"hash"`
	Data  []byte `json:"data"`
}

// SetProblem records why something was refused.
func (e *Entry) SetProblem(why *problem.Problem) {
	e.Code, e.Rule, e.Detail = why.Code, why.Rule, why.Detail
}
