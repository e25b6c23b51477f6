// Package remote has no code. The packages below it are small HTTP clients for the outside services that a
// server asks while it decides or forwards a request.
//
// Start with checker, the smallest, which asks a guardrail service for a verdict. fga asks a remote store about
// relations, idp talks to the identity provider, and cloud exchanges a lease for a cloud's own credential.
package remote
