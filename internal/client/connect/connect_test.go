package connect

import (
	"testing"

	"github.com/behalf-iam/behalf/internal/identity/home"
)

func TestOnlyHTTPSOrLoopbackGetsSignOffs(t *testing.T) {
	for address, want := range map[string]bool{
		"https://behalf.example.com":     true,
		"http://127.0.0.1:7470":          true,
		"http://behalf.example.com":      false,
		"https://ada@behalf.example.com": false,
		"behalf.example.com":             false,
	} {
		if got := isSafeURL(address); got != want {
			t.Errorf("%s is safe: %v", address, got)
		}
	}
}

func TestAServerIsHeldToItsFirstIdentifier(t *testing.T) {
	c := &Connector{Home: home.Home(t.TempDir()), Terminal: Terminal{Say: t.Logf}}
	pin := func(id string) error {
		config, err := c.Home.Config()
		if err != nil {
			t.Fatal(err)
		}
		return c.pin(config, "https://behalf.example.com", id)
	}
	if err := pin("first"); err != nil {
		t.Fatal(err)
	}
	if pin("second") == nil {
		t.Error("another identifier was accepted")
	}
	if err := pin("first"); err != nil {
		t.Error("the first identifier was forgotten:", err)
	}
}
