// Package ext has no code. The packages below it each hold one heavy engine or one kind of outside product,
// so that the rest of behalf links none of their libraries.
//
// Start at the function integrations in cmd/behalf, which lists them. They plug in at three seams:
//
//   - opa, openfga and sigstore are the fields of policy.Engines.
//   - keyservice gives a keys.Holder for each cloud's key service, and for Vault's transit engine.
//   - secretstore, archive and traces are given to the server in its Config.
//
// Nothing registers itself. The dependency test in cmd/behalf says who may import these packages.
package ext
