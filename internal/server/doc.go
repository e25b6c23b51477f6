// Package server wires the authority and the gateway to a home and to the network.
//
// Start at [Open] in server.go, which does the wiring, and serve.go, which listens. A server has two kinds of
// caller. Sidecars come by channels: channels.go serves their admissions, and passes each request of an agent
// to the gateway. People and other systems come by HTTP, and api.go lists their routes.
//
// Of the packages below, gateway forwards an agent's requests, and is the next to read. enforce answers the
// proxies and tools that enforce decisions themselves. console is the web pages, webhook announces approvals,
// and toolcode holds local MCP tools to their signed code. settings and admin work on a server's files.
package server
