package gateway

import (
	"bufio"
	"bytes"
	"io"
	"slices"
	"testing"

	"github.com/behalf-iam/behalf/internal/base/vault"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/protocol"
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
			first, n, err := readFrameHeader(frames, 0)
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

// Whatever an agent sends on a WebSocket, the tool gets no whole secret in any message.
func FuzzMaskMessages(f *testing.F) {
	const secret = "tok_0123456789abcdef"
	f.Add(append(appendAgentFrame(0x01, []byte("a "+secret[:7])), append(appendAgentFrame(0x89, nil), appendAgentFrame(0x80, []byte(secret[7:]))...)...))
	f.Add(appendAgentFrame(0x88, []byte(secret)))
	f.Add(appendFrame(0x81, []byte(secret)))
	masker := protocol.NewMasker(&policy.Tool{MaskSecrets: true}, vault.NewDetector(secret))
	f.Fuzz(func(t *testing.T, sent []byte) {
		var passed bytes.Buffer
		_ = maskMessages(&passed, bufio.NewReader(bytes.NewReader(sent)), masker)
		frames := &agentFrames{from: bufio.NewReader(&passed), to: io.Discard, masker: masker}
		for _, err := frames.nextMessage(); err == nil; _, err = frames.nextMessage() {
			if message, _ := io.ReadAll(frames); bytes.Contains(message, []byte(secret)) {
				t.Fatalf("the tool got %q", message)
			}
		}
	})
}
