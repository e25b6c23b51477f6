package gateway

import (
	"compress/gzip"
	"encoding/binary"
	"errors"
	"io"
	"net/http"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/vault"
)

// maxGRPCMessage bounds a compressed message once it is decompressed. Other messages are streamed.
const maxGRPCMessage = 16 << 20

func isGRPC(h http.Header) bool {
	rest, ok := strings.CutPrefix(h.Get("Content-Type"), "application/grpc")
	return ok && !strings.HasPrefix(rest, "-web-text")
}

// copyGRPC scrubs a reply message by message. A binary message can end in any
// byte, and holding that byte back for the next message would stall a conversation.
func copyGRPC(
	to io.Writer, flush func() error, from io.Reader, encoding string, scrubber *vault.Scrubber, buf []byte,
) error {
	const compressed, webTrailers = 0x01, 0x80
	for {
		var prefix [5]byte
		if _, err := io.ReadFull(from, prefix[:]); err == io.EOF {
			return nil
		} else if err != nil {
			return err
		}
		if prefix[0]&^(compressed|webTrailers) != 0 || prefix[0]&compressed != 0 && encoding != "gzip" {
			return errBadFrame
		}

		raw := &io.LimitedReader{R: from, N: int64(binary.BigEndian.Uint32(prefix[1:]))}
		message := io.Reader(raw)
		if prefix[0]&compressed != 0 {
			plain, err := gunzip(raw)
			if err != nil {
				return err
			}
			message = strings.NewReader(plain)
			prefix[0] &^= compressed
			binary.BigEndian.PutUint32(prefix[1:], uint32(len(plain)))
		}

		if _, err := to.Write(prefix[:]); err != nil {
			return err
		}
		scrubbed := scrubber.Stream(to)
		// The wrapper keeps a WriterTo from handing the stream bytes that the stream may not change.
		if _, err := io.CopyBuffer(scrubbed, struct{ io.Reader }{message}, buf); err != nil {
			return err
		}
		if raw.N > 0 {
			return io.ErrUnexpectedEOF
		}
		if err := errors.Join(scrubbed.End(), flush()); err != nil {
			return err
		}
	}
}

func gunzip(r io.Reader) (string, error) {
	z, err := gzip.NewReader(r)
	if err != nil {
		return "", err
	}
	var plain strings.Builder
	if n, err := io.Copy(&plain, io.LimitReader(z, maxGRPCMessage+1)); err != nil || n > maxGRPCMessage {
		return "", errors.Join(errBadFrame, err)
	}
	return plain.String(), nil
}
