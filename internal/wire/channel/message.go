package channel

import (
	"encoding/binary"
	"fmt"
	"io"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
)

// A message is for where one exchange is all there is, and HTTP would be too much. It is sent as
// a length and then JSON: a value, or a refusal.
type message[T any] struct {
	Value   T                `json:"value"`
	Problem *problem.Problem `json:"problem,omitzero"`
}

// Send writes a message with v, or with the refusal if there is one.
func Send(w io.Writer, v any, refusal error) error {
	m := message[any]{Value: v}
	if refusal != nil {
		m = message[any]{Problem: problem.From(refusal)}
	}
	b, err := codec.Marshal(m)
	if err == nil {
		_, err = w.Write(append(binary.BigEndian.AppendUint32(nil, uint32(len(b))), b...))
	}
	return err
}

// Receive reads a message of at most limit bytes into v, and reads nothing beyond the message.
// A refusal is returned as a [problem.Problem].
func Receive[T any](r io.Reader, limit uint32, v *T) error {
	var length [4]byte
	if _, err := io.ReadFull(r, length[:]); err != nil {
		return err
	}
	n := binary.BigEndian.Uint32(length[:])
	if n > limit {
		return fmt.Errorf("a message of %d bytes is over the limit of %d", n, limit)
	}

	b, err := io.ReadAll(io.LimitReader(r, int64(n)))
	var m message[T]
	if err == nil {
		err = codec.UnmarshalLoose(b, &m)
	}
	*v = m.Value
	if err == nil && m.Problem != nil {
		return m.Problem
	}
	return err
}
