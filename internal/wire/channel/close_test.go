package channel

import (
	"io"
	"net"
	"testing"
)

func TestClosingLetsTheLastWriteLeave(t *testing.T) {
	near, far := net.Pipe()
	c, got := coalesce(near), make(chan []byte)
	go func() {
		all, _ := io.ReadAll(far)
		got <- all
	}()
	c.Write([]byte("the last reply"))
	c.Close()
	if all := <-got; string(all) != "the last reply" {
		t.Errorf("the peer got %q", all)
	}

	// A peer that reads nothing does not keep it open.
	near, _ = net.Pipe()
	c = coalesce(near)
	c.Write([]byte("unread"))
	c.Close()
	if _, err := c.Write(nil); err == nil {
		t.Error("it is still open")
	}
}
