// Package trials runs large programs of others under the real command: coding agents, package
// managers, and clients that ignore a proxy. make trials runs it.
//
// The tests move themselves into a network namespace that has only loopback. Each program has an
// empty home, a clean environment and dummy keys, and is run by an ordinary user.
package trials
