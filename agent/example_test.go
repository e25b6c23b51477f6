package agent_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"net/http"
	"os"
	"time"

	"github.com/behalf-iam/behalf/agent"
	"github.com/behalf-iam/behalf/ockam"
)

// A person has run:
//
//	behalf grant reporter --allow 'shop:read /docs/**' --allow translator:read --for 1h
func Example() {
	a, err := agent.Open(context.Background(), agent.Config{Name: "reporter"})
	if err != nil {
		log.Panic(err)
	}
	defer a.Close()

	client := &http.Client{Transport: a}
	for _, url := range []string{"https://shop.test/docs/prices", "https://shop.test/keys"} {
		resp, err := client.Get(url)
		if err != nil {
			log.Panic(err)
		}
		if refusal := agent.ReadRefusal(resp); refusal != nil {
			fmt.Println(refusal.Code)
		} else {
			fmt.Println(resp.Status)
		}
		resp.Body.Close()
	}
	// Output:
	// 200 OK
	// out_of_scope
}

func ExampleAgent_Delegate() {
	ctx := context.Background()
	a, err := agent.Open(ctx, agent.Config{Name: "reporter"})
	if err != nil {
		log.Panic(err)
	}
	defer a.Close()

	helper, err := a.Delegate(ctx, agent.Delegation{Name: "helper", Allow: []string{"shop:read /docs/prices"}, For: time.Minute, Uses: 10})
	if err != nil {
		log.Panic(err)
	}
	defer helper.Close()

	_, err = helper.Delegate(ctx, agent.Delegation{Name: "greedy", Allow: []string{"shop:read /docs/**"}})
	fmt.Println(err)
	// Output:
	// agent: helper may shop:read /docs/prices, so it cannot delegate shop:read /docs/**
}

// A person has run:
//
//	behalf tool add --agent translator
//	behalf grant translator --allow translator:serve --for 1h
func ExampleAgent_Listener() {
	ctx := context.Background()
	translator, err := agent.Open(ctx, agent.Config{Name: "translator", Serve: true})
	if err != nil {
		log.Panic(err)
	}
	defer translator.Close()
	go http.Serve(translator.Listener(), http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		caller := agent.CallerOf(r)
		fmt.Fprintf(w, "bonjour, %s, de la part de %s", caller.Agent, caller.Person)
	}))

	reporter, err := agent.Open(ctx, agent.Config{Name: "reporter"})
	if err != nil {
		log.Panic(err)
	}
	defer reporter.Close()
	resp, err := (&http.Client{Transport: reporter}).Get("https://translator.agent/hello")
	if err != nil {
		log.Panic(err)
	}
	defer resp.Body.Close()
	io.Copy(os.Stdout, resp.Body)
	// Output:
	// bonjour, reporter, de la part de alice
}

func ExampleVerify() {
	ctx := context.Background()
	a, err := agent.Open(ctx, agent.Config{Name: "reporter"})
	if err != nil {
		log.Panic(err)
	}
	defer a.Close()
	proof, err := a.Proof(ctx)
	if err != nil {
		log.Panic(err)
	}

	// The verifier has the server's identifier from behalf status, and the agent's
	// from having authenticated it.
	server, err := ockam.ParseIdentifier(os.Getenv("SERVER_IDENTIFIER"))
	if err != nil {
		log.Panic(err)
	}
	authority, err := agent.Verify(proof, server, a.Identifier(), time.Now())
	if err != nil {
		log.Panic(err)
	}
	fmt.Println(authority.Person, authority.Allows("shop", "read", "/docs/prices"), authority.Allows("shop", "write", "/docs/prices"))
	// Output:
	// alice true false
}
