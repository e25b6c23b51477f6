package ockam_test

import (
	"context"
	"crypto/ecdh"
	"crypto/ed25519"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	"github.com/behalf-iam/behalf/ockam"
)

// must keeps the examples short. Real programs handle their errors.
func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func newKey() ed25519.PrivateKey {
	_, key, err := ed25519.GenerateKey(rand.Reader)
	return must(key, err)
}

func ExampleIdentity_Rotate() {
	before := must(ockam.NewIdentity(newKey(), time.Now()))
	after := must(before.Rotate(newKey(), time.Now()))

	presented := must(ockam.ParseHistory(after.History().Bytes()))
	fmt.Println(presented.Identifier() == before.Identifier(), presented.Compare(before.History()))
	// Output: true newer
}

func ExampleIssuer_Issue() {
	now := time.Now()
	authority := must(ockam.NewIdentity(newKey(), now))
	agent := must(ockam.NewIdentity(newKey(), now))

	issuer := must(authority.NewIssuer(newKey(), now, now.Add(time.Hour)))
	credential := must(issuer.Issue(ockam.Claims{
		Subject:    agent.Identifier(),
		Attributes: map[string]string{"role": "reader"},
		Created:    now,
		Expires:    now.Add(time.Minute),
	}))

	claims := must(credential.Verify(authority.History(), agent.Identifier(), now))
	fmt.Println(claims.Attributes["role"])
	// Output: reader
}

func ExampleClient() {
	ctx, now := context.Background(), time.Now()
	alice, bob := must(ockam.NewIdentity(newKey(), now)), must(ockam.NewIdentity(newKey(), now))
	config := func(own *ockam.Identity, peer ockam.Identifier) ockam.Config {
		return ockam.Config{
			Key: must(own.NewChannelKey(must(ecdh.X25519().GenerateKey(rand.Reader)), now, now.Add(time.Hour))),
			VerifyPeer: func(h *ockam.History) error {
				if h.Identifier() != peer {
					return errors.New("not the expected peer")
				}
				return nil
			},
		}
	}

	near, far := net.Pipe()
	go func() {
		channel := must(ockam.Client(ctx, near, config(alice, bob.Identifier())))
		defer channel.Close()
		fmt.Fprint(channel, "hello")
	}()
	channel := must(ockam.Server(ctx, far, config(bob, alice.Identifier())))
	defer channel.Close()
	fmt.Printf("%s\n", must(io.ReadAll(channel)))
	// Output: hello
}
