package channel

import (
	"errors"
	"io"
	"net"
	"time"
)

// Pipe copies both ways between a connection and a stream, until the stream's far
// end is done or the connection is gone. It closes both the connection and the stream.
func Pipe(conn, stream net.Conn) {
	go func() {
		_, _ = io.Copy(struct{ io.Writer }{stream}, conn) // either way, there is no more to send
		stream.Close()
	}()
	_, err := io.Copy(struct{ io.Writer }{conn}, stream)
	conn.Close()
	if err != nil {
		// Unread data would keep the stream, and its far end's write, from ending.
		stream.Close()
		_, _ = io.Copy(io.Discard, stream)
	}
}

// A Closable is a stream whose Close, like a connection's, ends its reading too.
type Closable struct{ net.Conn }

// Close implements [net.Conn].
func (c Closable) Close() error {
	return errors.Join(c.SetReadDeadline(time.Unix(1, 0)), c.Conn.Close())
}

// WantsPass reads the server's answer to a Connect. If no answer comes, the stream
// is dead, which shows when it is next used.
func WantsPass(stream net.Conn) bool {
	want := make([]byte, 1)
	_ = stream.SetReadDeadline(time.Now().Add(time.Minute)) // a stream's deadlines cannot fail
	_, _ = io.ReadFull(stream, want)
	_ = stream.SetReadDeadline(time.Time{})
	return want[0] == Pass
}

// Join copies both ways between two connections or streams until both ways have ended, and closes
// both. Unlike Pipe, Join lets either side finish sending first, as protocols other than HTTP may.
func Join(a, b net.Conn) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		copyOneWay(a, b)
	}()
	copyOneWay(b, a)
	<-done
	a.Close()
	b.Close()
}

func copyOneWay(to, from net.Conn) {
	_, err := io.Copy(struct{ io.Writer }{to}, struct{ io.Reader }{from})
	half, canHalfClose := to.(interface{ CloseWrite() error })
	switch {
	case err != nil:
		Closable{to}.Close()
		Closable{from}.Close()
	case canHalfClose:
		_ = half.CloseWrite() // if the connection is gone, the other way ends too
	default:
		to.Close() // a stream's Close ends only its writing
	}
}
