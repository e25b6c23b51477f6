package mcp

import (
	"bufio"
	"bytes"
	"encoding/base64"
	"errors"
	"io"
	"mime"
	"net/http"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/problem"
)

// An Event is one of a stream's. With no Message it only keeps the stream alive, or marks a place in it.
type Event struct {
	ID, Retry string
	Message   *Message
}

// Bytes returns e as a stream carries it.
func (e Event) Bytes() (b []byte) {
	for _, field := range [][2]string{{"id", e.ID}, {"retry", e.Retry}} {
		if field[1] != "" {
			b = append(b, field[0]+": "+field[1]+"\n"...)
		}
	}
	switch {
	case e.Message != nil:
		return append(append(append(b, "event: message\ndata: "...), e.Message.Bytes()...), "\n\n"...)
	case b != nil:
		return append(b, "data: \n\n"...)
	}
	return []byte(":\n\n")
}

// Lines returns a scanner of the lines of r, each as long as a message may be.
func Lines(r io.Reader) *bufio.Scanner {
	lines := bufio.NewScanner(r)
	lines.Buffer(nil, MaxMessage)
	return lines
}

// MediaType returns that of a header, in lower case.
func MediaType(h http.Header) string {
	mediaType, _, _ := mime.ParseMediaType(h.Get("Content-Type")) // or else it has none
	return mediaType
}

// ErrUnreadable says that a reply holds something other than messages.
var ErrUnreadable = problem.New(problem.UpstreamFailed, "the tool's reply is not MCP, or has a message of over %d MiB, so it is not passed on", MaxMessage>>20).
	Try("check that the tool's upstream and path are its MCP endpoint, for Streamable HTTP")

// Read calls yield for each event of a reply's body: one for JSON, and none if it is empty.
func Read(mediaType string, body io.Reader, yield func(Event) error) error {
	if mediaType == Events {
		return readEvents(body, yield)
	}
	b, err := io.ReadAll(io.LimitReader(body, MaxMessage+1))
	if err != nil || len(bytes.TrimSpace(b)) == 0 {
		return err
	}
	m, err := Parse(b)
	if err != nil || mediaType != JSON || len(b) > MaxMessage {
		return ErrUnreadable
	}
	return yield(Event{Message: m})
}

func readEvents(body io.Reader, yield func(Event) error) (err error) {
	var e Event
	var data []byte
	lines := Lines(body)
	for lines.Scan() {
		name, value, _ := bytes.Cut(lines.Bytes(), []byte(":"))
		// A client takes a lone carriage return for the end of a line.
		if value = bytes.TrimPrefix(value, []byte(" ")); bytes.ContainsRune(value, '\r') || len(data)+len(value) > MaxMessage {
			return ErrUnreadable
		}
		switch string(name) {
		case "id":
			e.ID = string(value)
		case "retry":
			e.Retry = string(value)
		case "data":
			data = append(append(data, value...), '\n')
		}
		if len(lines.Bytes()) > 0 {
			continue
		}
		if len(bytes.TrimSpace(data)) > 0 {
			if e.Message, err = Parse(data); err != nil {
				return ErrUnreadable
			}
		}
		if err := yield(e); err != nil {
			return err
		}
		e, data = Event{}, nil
	}
	if errors.Is(lines.Err(), bufio.ErrTooLong) {
		return ErrUnreadable
	}
	return lines.Err()
}

// DecodeHeader returns the value that a header such as Mcp-Name stands for.
func DecodeHeader(value string) (string, bool) {
	if inner, ok := strings.CutPrefix(value, "=?base64?"); ok && strings.HasSuffix(inner, "?=") {
		b, err := base64.StdEncoding.DecodeString(strings.TrimSuffix(inner, "?="))
		return string(b), err == nil
	}
	return value, true
}

// EncodeHeader is the inverse of DecodeHeader.
func EncodeHeader(value string) string {
	if value != strings.TrimSpace(value) || strings.HasPrefix(value, "=?") || strings.ContainsFunc(value, func(r rune) bool { return r < ' ' || r > '~' }) {
		return "=?base64?" + base64.StdEncoding.EncodeToString([]byte(value)) + "?="
	}
	return value
}

// Describe sets the headers that go with m in a POST, apart from those of its session and its arguments.
func Describe(h http.Header, m *Message) {
	h.Set("Content-Type", JSON)
	h.Set("Accept", JSON+", "+Events)
	if m.IsStateless() {
		h.Set(VersionHeader, m.Meta().String(VersionKey))
		if h.Set(MethodHeader, m.Method); m.Name() != "" {
			h.Set(NameHeader, EncodeHeader(m.Name()))
		}
	}
}
