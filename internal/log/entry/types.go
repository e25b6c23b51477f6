package entry

// The types of entry.
const (
	ServerStarted      = "server.started"
	ServerStopped      = "server.stopped"
	ServerRotated      = "server.rotated"
	PolicySigned       = "policy.signed"
	PolicyRenewed      = "policy.renewed"
	OwnersChanged      = "owners.changed"
	LogRestored        = "log.restored"
	SecretSet          = "secret.set"
	SecretPinned       = "secret.pinned"
	AgentInvited       = "agent.invited"
	AgentEnrolled      = "agent.enrolled"
	AgentRotated       = "agent.rotated"
	AgentAttested      = "agent.attested"
	AgentMetered       = "agent.metered"
	AgentProfiled      = "agent.profiled"
	AgentReviewed      = "agent.reviewed"
	FindingRaised      = "finding.raised"
	FindingCleared     = "finding.cleared"
	RunLabelled        = "run.labelled"
	AgentVouched       = "agent.vouched"
	AgentRetired       = "agent.retired"
	AgentRevoked       = "agent.revoked"
	AgentReinstated    = "agent.reinstated"
	PersonRevoked      = "person.revoked"
	PersonIdentified   = "person.identified"
	PersonLoggedIn     = "person.logged_in"
	PersonLoggedOut    = "person.logged_out"
	PersonRisk         = "person.risk"
	IdPSubscribed      = "idp.subscribed"
	LeaseIssued        = "lease.issued"
	LeaseEnded         = "lease.ended"
	GrantIssued        = "grant.issued"
	GrantMeasured      = "grant.measured"
	GrantRevoked       = "grant.revoked"
	GrantEnded         = "grant.ended"
	RunAdmitted        = "run.admitted"
	RunRefused         = "run.refused"
	RunLapsed          = "run.lapsed"
	RunEnded           = "run.ended"
	CredentialIssued   = "credential.issued"
	CredentialExported = "credential.exported"
	PartnerIdentified  = "partner.identified"
	RequestHeld        = "request.held"
	ApprovalGiven      = "approval.given"
	ApprovalDenied     = "approval.denied"
	ApprovalEscalated  = "approval.escalated"
	ApprovalExpired    = "approval.expired"
	RequestAllowed     = "request.allowed"
	RequestDenied      = "request.denied"
	RequestFinished    = "request.finished"
	ReplyChecked       = "reply.checked"
	SignOffRefused     = "signoff.refused"
)

// A Type describes one type of entry.
//
// A new type needs a constant, a row in [Table], a case in the state's Apply, a rule in the auditor unless
// the type is the server's word, and a row in the manual's reference. A test names whichever is missing.
type Type struct {
	Name string
	// ServersWord says that an auditor has no rule for the type, because such an entry gives nobody any
	// authority. If the entry has a sign-off, the auditor still verifies the sign-off.
	ServersWord bool
	// HasGrounds says that the entry names the entries that it rests on, in RestsOn.
	HasGrounds bool
}

// Table describes every type of entry.
func Table() []Type {
	return []Type{
		{Name: ServerStarted},
		{Name: ServerStopped, ServersWord: true},
		{Name: ServerRotated},
		{Name: PolicySigned},
		{Name: PolicyRenewed},
		{Name: OwnersChanged},
		{Name: LogRestored},
		{Name: SecretSet},
		{Name: SecretPinned},
		{Name: AgentInvited},
		{Name: AgentEnrolled},
		{Name: AgentRotated},
		{Name: AgentAttested, ServersWord: true},
		{Name: AgentMetered},
		{Name: AgentProfiled, ServersWord: true},
		{Name: AgentReviewed},
		{Name: FindingRaised, ServersWord: true},
		{Name: FindingCleared},
		{Name: RunLabelled},
		{Name: AgentVouched},
		{Name: AgentRetired},
		{Name: AgentRevoked},
		{Name: AgentReinstated},
		{Name: PersonRevoked},
		{Name: PersonIdentified},
		{Name: PersonLoggedIn},
		{Name: PersonLoggedOut, ServersWord: true},
		{Name: PersonRisk, ServersWord: true},
		{Name: IdPSubscribed, ServersWord: true},
		{Name: LeaseIssued},
		{Name: LeaseEnded, ServersWord: true},
		{Name: GrantIssued, HasGrounds: true},
		{Name: GrantMeasured, ServersWord: true},
		{Name: GrantRevoked},
		{Name: GrantEnded, ServersWord: true},
		{Name: RunAdmitted, HasGrounds: true},
		{Name: RunRefused, ServersWord: true},
		{Name: RunLapsed, ServersWord: true},
		{Name: RunEnded, ServersWord: true},
		{Name: CredentialIssued},
		{Name: CredentialExported},
		{Name: PartnerIdentified},
		{Name: RequestHeld, HasGrounds: true},
		{Name: ApprovalGiven},
		{Name: ApprovalDenied},
		{Name: ApprovalEscalated, ServersWord: true},
		{Name: ApprovalExpired, ServersWord: true},
		{Name: RequestAllowed, HasGrounds: true},
		{Name: RequestDenied, HasGrounds: true},
		{Name: RequestFinished, ServersWord: true},
		{Name: ReplyChecked, ServersWord: true},
		{Name: SignOffRefused, ServersWord: true},
	}
}

// Types returns the name of every type of entry.
func Types() (names []string) {
	for _, t := range Table() {
		names = append(names, t.Name)
	}
	return names
}

// TypesByName returns the rows of [Table], for a caller that looks up many.
func TypesByName() map[string]Type {
	types := map[string]Type{}
	for _, t := range Table() {
		types[t.Name] = t
	}
	return types
}
