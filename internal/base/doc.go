// Package base has no code. The packages below it are small parts that all the others are built from.
//
// Start with problem, the form of every refusal, and scope, the form of what a grant allows. codec reads, writes
// and hashes JSON, text makes words safe to show, and hostname gives a host one spelling. durable writes files
// safely, and paths reads those that an agent may have prepared. jwt and oauth handle tokens, vault keeps
// secrets and scrubs them from replies, and quota counts what a node has in use.
package base
