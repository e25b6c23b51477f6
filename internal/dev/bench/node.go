package main

import (
	"regexp"
	"time"

	behalf "github.com/behalf-iam/behalf/internal/client"
)

const anyPort = "127.0.0.1:0"

// A node is one process of the home's server.
type node struct {
	*process
	url, channel string
	api          *behalf.Client // signs as the owner
}

// startNode returns once the node serves. It reads the addresses from what the node
// says, because a home announces only one of its nodes.
func (b *bench) startNode(http, channel string) *node {
	p := b.count(serverParty, b.start(b.behalf, "serve", "--http", http, "--channel", channel))
	serving := regexp.MustCompile(`msg=serving http=(\S+) channel=(\S+) `)
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
		if m := serving.FindStringSubmatch(p.said()); m != nil {
			return &node{p, m[1], m[2], connect(m[1], b.key(owner))}
		}
	}
	panic("the server did not start:\n" + p.said())
}
