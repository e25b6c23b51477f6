// Package authority decides who may do what, and records it. It is the live shell around the rules.
//
// The rules are in internal/state and the packages beside it, which have no lock, store or clock. This package adds
// those: it gathers facts from channels, checkers and the IdP, runs a rule in its turn in the log, and cuts the
// streams that the result forbids.
// Package audit runs the same rules over an exported log.
//
// People reach the state with sign-offs. [Authenticate] turns a sign-off into the [Signed] value that every method
// for people takes. Agents reach the state through a [Session]. [Session.Decide] is the one function that decides and
// records a request, and the only source of a [Permit].
//
// Start with machine.go, which has the only two ways to the state and the order of the locks. Then read decide.go for
// a request, admission.go for an admission, and acts.go for what people sign.
package authority
