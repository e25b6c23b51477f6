// Command behalf gives an AI agent an identity of its own, authority that a
// person signed, and no secrets.
package main

import (
	"os"

	"github.com/behalf-iam/behalf/internal/cli"
)

func main() { os.Exit(cli.Main(os.Args[1:])) }
