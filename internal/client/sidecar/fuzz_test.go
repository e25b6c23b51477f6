package sidecar

import (
	"bufio"
	"bytes"
	"io"
	"testing"
)

func FuzzReadHead(f *testing.F) {
	f.Add([]byte("CONNECT a:1 HTTP/1.1\r\nHost: a\r\n\r\n\x16\x03"))
	f.Add(bytes.Repeat([]byte("a"), maxHead+100))
	f.Fuzz(func(t *testing.T, sent []byte) {
		in := bufio.NewReaderSize(bytes.NewReader(sent), 16)
		head, err := readHead(in)
		if rest, _ := io.ReadAll(in); err == nil && (len(head) > maxHead || !bytes.Equal(append(head, rest...), sent)) {
			t.Errorf("%q is split into %q and %q", sent, head, rest)
		}
	})
}
