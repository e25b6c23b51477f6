package channel

import (
	"bytes"
	"net"
	"testing"
)

func FuzzReadStart(f *testing.F) {
	f.Add([]byte("t\x0cshop.test:80GET"))
	f.Add([]byte("c\xff"))
	f.Fuzz(func(t *testing.T, sent []byte) {
		near, far := net.Pipe()
		defer near.Close()
		go func() {
			far.Write(append(bytes.Clone(sent), make([]byte, 257)...))
			far.Close()
		}()
		kind, target, err := ReadStart(near)
		again := append([]byte{byte(kind), byte(len(target))}, target...)
		if n := min(len(again), len(sent)); err == nil && !bytes.Equal(again[:n], sent[:n]) {
			t.Errorf("%q is read as %c %q", sent, kind, target)
		}
	})
}

func FuzzReceive(f *testing.F) {
	f.Add([]byte("\x00\x00\x00\x0b{\"value\":1}rest"))
	f.Fuzz(func(t *testing.T, sent []byte) {
		r := bytes.NewReader(sent)
		if Receive(r, 64, new(any)); len(sent)-r.Len() > 4+64 {
			t.Errorf("%d bytes were read", len(sent)-r.Len())
		}
	})
}
