// Package wire has no code. The packages below it are formats and protocols: what passes between a server and
// its clients, and between the gateway and tools. None of them decides what a run may do.
//
// Start with api, the calls and replies of a server, and then channel, which carries a sidecar's streams.
// checkpoint is the log's signed head, and proof shows a run's authority without its server. mcp, aws and schema
// are the formats of tools, with which the package protocol reads requests.
package wire
