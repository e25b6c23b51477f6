package gateway

import (
	"bufio"
	"crypto/rand"
	"io"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/protocol"
)

// This file overwrites the secrets in what an agent sends on a WebSocket. RFC 6455 also has a
// client "mask" each frame with a key; to keep the two apart, that key is called a cipher here.

// maskMessages copies an agent's messages, each cut into frames anew once its secrets are overwritten.
func maskMessages(to io.Writer, from *bufio.Reader, masker *protocol.Masker) error {
	frames := &agentFrames{from: from, to: to, masker: masker}
	piece := make([]byte, 32<<10)
	for {
		opcode, err := frames.nextMessage()
		if err == io.EOF {
			return nil
		}
		message := masker.Reader(frames)
		for err == nil {
			var n int
			n, err = io.ReadFull(message, piece)
			if frames.failure != nil {
				return frames.failure
			}
			if err != nil { // the message has ended
				opcode |= finalBit
			}
			if _, err := to.Write(appendAgentFrame(opcode, piece[:n])); err != nil {
				return err
			}
			opcode = 0 // a continuation
		}
		if frames.failure != nil {
			return frames.failure
		}
	}
}

// agentFrames reads the content of one message at a time. It passes control frames on as it meets them.
type agentFrames struct {
	from   *bufio.Reader
	to     io.Writer
	masker *protocol.Masker

	// These describe the frame that is being read.
	left   uint64
	final  bool
	cipher [4]byte
	offset int

	failure error
}

func badAgentFrame() error {
	return problem.New(problem.BadRequest, "the agent sent a WebSocket frame that cannot be searched for secrets").
		Try("follow RFC 6455, with no extension")
}

// nextMessage waits for a message to begin, and returns its opcode.
func (f *agentFrames) nextMessage() (opcode byte, err error) {
	opcode, err = f.nextDataFrame()
	if err == nil && opcode == 0 {
		err = badAgentFrame()
	}
	if err != io.EOF {
		f.failure = err
	}
	return opcode, err
}

func (f *agentFrames) nextDataFrame() (opcode byte, err error) {
	for {
		first, length, err := readFrameHeader(f.from, maskedBit)
		if err == errBadFrame {
			return 0, badAgentFrame()
		} else if err != nil {
			return 0, err
		}
		if _, err := io.ReadFull(f.from, f.cipher[:]); err != nil {
			return 0, io.ErrUnexpectedEOF
		}
		f.left = length
		f.final = first&finalBit != 0
		f.offset = 0
		if first&controlBit == 0 {
			return first & opcodeBits, nil
		}
		if err := f.passControlFrame(first); err != nil {
			return 0, err
		}
	}
}

func (f *agentFrames) passControlFrame(first byte) error {
	if !f.final {
		return badAgentFrame()
	}
	payload, err := io.ReadAll(f.masker.Reader(f))
	if err == nil {
		_, err = f.to.Write(appendAgentFrame(first, payload))
	}
	return err
}

// Read returns io.EOF at the end of the message.
func (f *agentFrames) Read(p []byte) (int, error) {
	for f.left == 0 {
		if f.final {
			return 0, io.EOF
		}
		opcode, err := f.nextDataFrame()
		if err == nil && opcode != 0 {
			err = badAgentFrame()
		}
		if err != nil {
			return 0, f.fail(err)
		}
	}

	n, err := f.from.Read(p[:min(uint64(len(p)), f.left)])
	if err != nil {
		return 0, f.fail(err)
	}
	for i := range n {
		p[i] ^= f.cipher[(f.offset+i)%4]
	}
	f.left -= uint64(n)
	f.offset = (f.offset + n) % 4
	return n, nil
}

// fail keeps the end of the connection from being taken for the end of the message.
func (f *agentFrames) fail(err error) error {
	if err == io.EOF {
		err = errAgentGone
	}
	f.failure = err
	return err
}

// appendAgentFrame is appendFrame for a frame to a server, which must have a cipher.
func appendAgentFrame(first byte, payload []byte) []byte {
	var cipher [4]byte
	rand.Read(cipher[:])
	frame := appendFrameHeader(make([]byte, 0, 14+len(payload)), first, len(payload))
	frame[1] |= maskedBit
	frame = append(frame, cipher[:]...)
	for i, b := range payload {
		frame = append(frame, b^cipher[i%4])
	}
	return frame
}
