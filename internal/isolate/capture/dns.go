package capture

import (
	"errors"
	"net"
	"strings"

	"golang.org/x/net/dns/dnsmessage"
)

// answerLife is for how many seconds a client may remember an address.
const answerLife = 5

// ServeDNS answers queries until conn is closed.
func (c *Capturer) ServeDNS(conn net.PacketConn) {
	query := make([]byte, 1500)
	for {
		n, from, err := conn.ReadFrom(query)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if answer := c.answer(query[:n]); answer != nil {
			_, _ = conn.WriteTo(answer, from) // the client asks again
		}
	}
}

// answer gives any name an IPv4 address. A question of another type gets an empty
// success: a client would take a failure to mean that the name does not exist.
func (c *Capturer) answer(query []byte) []byte {
	var p dnsmessage.Parser
	header, err := p.Start(query)
	if err != nil || header.Response {
		return nil
	}
	question, err := p.Question()
	if err != nil {
		return nil
	}

	reply := dnsmessage.Message{
		Header: dnsmessage.Header{
			ID:                 header.ID,
			Response:           true,
			Authoritative:      true,
			RecursionDesired:   header.RecursionDesired,
			RecursionAvailable: true,
		},
		Questions: []dnsmessage.Question{question},
	}
	name := strings.ToLower(strings.TrimSuffix(question.Name.String(), "."))
	switch {
	case !isHostName(name):
		reply.RCode = dnsmessage.RCodeNameError
	case question.Type == dnsmessage.TypeA:
		reply.Answers = []dnsmessage.Resource{{
			Header: dnsmessage.ResourceHeader{Name: question.Name, Class: dnsmessage.ClassINET, TTL: answerLife},
			Body:   &dnsmessage.AResource{A: c.Resolve(name).As4()},
		}}
	}

	answer, _ := reply.Pack() // without an answer, the client asks again
	return answer
}

// isHostName leaves room for a port within what a stream's target can hold.
func isHostName(name string) bool {
	const maxName = 255 - len(":65535")
	return name != "" && len(name) <= maxName && strings.Trim(name, "abcdefghijklmnopqrstuvwxyz0123456789-_.") == ""
}
