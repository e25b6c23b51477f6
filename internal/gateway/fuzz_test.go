package gateway

import (
	"bufio"
	"bytes"
	"io"
	"slices"
	"testing"

	"github.com/behalf-iam/behalf/internal/vault"
)

// The gateway is tested through a whole server, in package server.

const secret = "s3cr3t-value"

func FuzzFrames(f *testing.F) {
	f.Add(slices.Concat(appendFrame(0x01, []byte(secret[:4])), appendFrame(0x89, []byte(secret)), appendFrame(0x80, []byte(secret[4:]))))
	f.Add(appendFrame(0x82, bytes.Repeat([]byte(secret), 6000)))
	f.Fuzz(func(t *testing.T, sent []byte) {
		var out bytes.Buffer
		copyFrames(&out, bufio.NewReader(bytes.NewReader(sent)), vault.NewScrubber(secret))
		var message []byte
		for frames := bufio.NewReader(&out); ; {
			first, n, err := readFrameHeader(frames)
			if err == io.EOF {
				return
			}
			payload := make([]byte, n)
			if _, short := io.ReadFull(frames, payload); err != nil || short != nil {
				t.Fatalf("a broken frame was written: %v, %v", err, short)
			}
			if first&controlBit == 0 {
				message = append(message, payload...)
			}
			if bytes.Contains(message, []byte(secret)) || bytes.Contains(payload, []byte(secret)) {
				t.Fatal("the secret passed")
			}
			if first&(controlBit|finalBit) == finalBit {
				message = nil
			}
		}
	})
}

func FuzzGRPC(f *testing.F) {
	f.Add([]byte("\x00\x00\x00\x00\x0d" + secret + "s\x00\x00\x00\x00\x00"))
	f.Add([]byte(secret))
	f.Fuzz(func(t *testing.T, sent []byte) {
		var out bytes.Buffer
		err := copyGRPC(&out, func() error { return nil }, bytes.NewReader(sent), "", vault.NewScrubber(secret), make([]byte, 7))
		if err == nil && out.Len() != len(sent) || bytes.Contains(out.Bytes()[min(5, out.Len()):], []byte("\x00"+secret)) ||
			bytes.HasPrefix(out.Bytes()[min(5, out.Len()):], []byte(secret)) {
			t.Errorf("%q became %q", sent, out.Bytes())
		}
	})
}
