package gateway

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"math"
	"net/http"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/behalf-iam/behalf/internal/base/vault"
)

// isWebSocket reports whether r asks for the one upgrade that is passed on. After
// any other upgrade, such as h2c, further requests would pass unjudged.
func isWebSocket(r *http.Request) bool {
	return r.Method == http.MethodGet && r.ContentLength == 0 &&
		strings.EqualFold(r.Header.Get("Upgrade"), "websocket") &&
		httpguts.HeaderValuesContainsToken(r.Header["Connection"], "upgrade")
}

// askForWebSocket makes a request an upgrade. If the messages will be searched, it leaves out compression.
func askForWebSocket(h http.Header, searched bool) {
	h["Connection"] = []string{"Upgrade"}
	h["Upgrade"] = []string{"websocket"}
	if searched {
		delete(h, "Sec-Websocket-Extensions")
	}
}

func (x *exchange) webSocket(reply *http.Response, scrubber *vault.Scrubber) error {
	far, ok := reply.Body.(io.ReadWriteCloser)
	if !ok || !strings.EqualFold(reply.Header.Get("Upgrade"), "websocket") {
		return errors.New("the tool switched to another protocol")
	}

	header := http.Header{"Connection": {"Upgrade"}, "Upgrade": {"websocket"}}
	x.copyReplyHeader(header, reply.Header, "", scrubber)
	var greeting strings.Builder
	greeting.WriteString("HTTP/1.1 101 Switching Protocols\r\n")
	_ = header.Write(&greeting) // a Builder cannot fail
	greeting.WriteString("\r\n")

	// A WebSocket has no half-close, so CloseWrite is hidden.
	return x.splice(struct{ io.WriteCloser }{far}, greeting.String(),
		func(to io.Writer, from *bufio.Reader) error {
			if x.masker == nil {
				return copyBytes(to, from)
			}
			return maskMessages(to, from, x.masker)
		},
		func(to io.Writer) error {
			if scrubber == nil {
				return copyBytes(to, far)
			}
			return copyFrames(to, bufio.NewReader(far), scrubber)
		})
}

// Bits of a frame's first two bytes, from RFC 6455.
const (
	finalBit     = 0x80
	reservedBits = 0x70
	controlBit   = 0x08
	opcodeBits   = 0x0f

	maskedBit       = 0x80
	maxControlFrame = 125
)

var errBadFrame = errors.New("the tool sent a frame that cannot be searched for the secret")

// copyFrames scrubs a server's WebSocket messages. A secret may span the frames of a
// message, so the frames are cut anew, which an intermediary may do. Nothing is held
// back beyond a message's end.
func copyFrames(to io.Writer, from *bufio.Reader, scrubber *vault.Scrubber) error {
	var clean bytes.Buffer
	message := scrubber.Stream(&clean)
	var opcode byte // of the next frame that we write: 0 once a message has begun
	buf := make([]byte, 16<<10)
	for {
		first, left, err := readFrameHeader(from, 0)
		if err == io.EOF {
			return nil
		} else if err != nil {
			return err
		}
		if first&opcodeBits != 0 && first&controlBit == 0 {
			opcode = first & opcodeBits
		}

		for more := true; more; more = left > 0 {
			piece := buf[:min(left, uint64(len(buf)))]
			if _, err := io.ReadFull(from, piece); err != nil {
				return errors.Join(io.ErrUnexpectedEOF, err)
			}
			left -= uint64(len(piece))

			head := first
			if first&controlBit != 0 {
				scrubber.Mask(piece)
			} else {
				_, _ = message.Write(piece) // a Buffer cannot fail
				head = opcode
				if left == 0 && first&finalBit != 0 {
					head |= finalBit
					_ = message.End()
				}
				piece = clean.Next(clean.Len())
				opcode = 0
			}
			if _, err := to.Write(appendFrame(head, piece)); err != nil {
				return errAgentGone
			}
		}
	}
}

// readFrameHeader reads a frame's header up to the length.
// masked is maskedBit for a client's frame, and 0 for a server's frame.
func readFrameHeader(from *bufio.Reader, masked byte) (first byte, length uint64, err error) {
	var b [8]byte
	if _, err := io.ReadFull(from, b[:2]); err != nil {
		return 0, 0, err
	}
	first = b[0]
	length = uint64(b[1] &^ maskedBit)
	if first&reservedBits != 0 || b[1]&maskedBit != masked || first&controlBit != 0 && length > maxControlFrame {
		return 0, 0, errBadFrame
	}
	if length > maxControlFrame {
		b = [8]byte{}
		extended := b[:]
		if length == maxControlFrame+1 {
			extended = b[6:]
		}
		if _, err := io.ReadFull(from, extended); err != nil {
			return 0, 0, io.ErrUnexpectedEOF
		}
		length = binary.BigEndian.Uint64(b[:])
	}
	return first, length, nil
}

func appendFrame(first byte, payload []byte) []byte {
	return append(appendFrameHeader(make([]byte, 0, 10+len(payload)), first, len(payload)), payload...)
}

func appendFrameHeader(frame []byte, first byte, n int) []byte {
	frame = append(frame, first)
	switch {
	case n <= maxControlFrame:
		frame = append(frame, byte(n))
	case n <= math.MaxUint16:
		frame = binary.BigEndian.AppendUint16(append(frame, maxControlFrame+1), uint16(n))
	default:
		frame = binary.BigEndian.AppendUint64(append(frame, maxControlFrame+2), uint64(n))
	}
	return frame
}
