// Package state is the rules of behalf: what the log's entries add up to, and what may happen next.
//
// The package has no lock, context, store or clock. Each function works on a [State], its arguments and the
// time that it is given, so the server, the auditor and a test all run the same code.
//
// There are two kinds of function. [State.Apply] takes in an entry. A rule reads the state and adds entries to an
// [entry.Batch], which applies each entry before the rule goes on. Read them in this order:
//
//   - state.go and apply.go: the state, and how entries make it.
//   - admitted.go: whether a run may exist at a given time. Every deadline is checked there.
//   - scope.go and decide.go: a request, from its scope to its entry. Package assess asks the rules between the two.
//   - admit.go: an admission. Package evidence checks what the run shows.
//   - act.go: the form of what people sign. grants.go and revoke.go are examples.
//
// The packages beside this one are as pure. People and secrets keep two parts of the state. Quorum counts votes,
// limits counts calls, and conflicts keeps scopes apart. Claims and describe only read the state.
//
// A few things change outside Apply, and no decision depends on them: the record of what has changed
// (changes.go), agents' profiles (detectors.go), the policy that is compiled ahead of its entry
// ([State.Preload]), and the dropping of what expired long ago ([State.Forget]).
package state
