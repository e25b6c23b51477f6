// Package identity has no code. The packages below it answer the question "who is this?", for people,
// agents and machines. They know nothing of the policy or the log.
//
// Start with signoff, the statement that a person signs, and then grant, the chain of authority from a person
// to an agent. keys holds the private keys of agents and of the server, and home says where their files are.
// For hardware, tpm talks to a TPM, measure collects evidence about a machine, and attest verifies that evidence.
package identity
