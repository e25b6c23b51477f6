package text

import (
	"encoding/json"
	"strings"
	"testing"
	"time"
	"unicode/utf8"
)

func TestDecode(t *testing.T) {
	for _, saved := range []string{
		"a: é\nb\n", "a: é\r\nb\r\n", "a: é\rb\r", "\ufeffa: é\nb\n",
		"\xff\xfea\x00:\x00 \x00\xe9\x00\r\x00\n\x00b\x00\n\x00", "\xfe\xff\x00a\x00:\x00 \x00\xe9\x00\n\x00b\x00\n", "a\x00:\x00 \x00\xe9\x00\n\x00b\x00\n\x00",
	} {
		if got, err := Decode([]byte(saved)); err != nil || got != "a: é\nb\n" {
			t.Errorf("%q gave %q, %v", saved, got, err)
		}
	}
	if _, err := Decode([]byte("a\nb: \xe9\n")); err == nil || err.Line != 2 {
		t.Errorf("Latin-1 gave %v", err)
	}
}

func TestWords(t *testing.T) {
	for got, want := range map[string]string{
		Escape("é\x1b[2J\u202e\u009b\n"):           `é\x1b[2J\u202e\u009b\n`,
		Duration(90 * time.Minute):                 "1h30m",
		Duration(time.Hour):                        "1h",
		Duration(10 * time.Second):                 "10s",
		Suggest("tol", []string{"time", "tool"}):   `did you mean "tool"?`,
		Suggest("zebra", []string{"time", "tool"}): "use one of: time, tool",
		ToName("../my agent!", "x"):                "my-agent",
		Quote("it's"):                              `'it'\''s'`,
	} {
		if got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func FuzzText(f *testing.F) {
	f.Add([]byte("\xff\xfea\x00\x1b\x00"))
	f.Add([]byte("\u202e\U000e0041\x7f"))
	f.Fuzz(func(t *testing.T, b []byte) {
		if !Plain(Escape(string(b))) || !IsName(ToName(string(b), "x")) {
			t.Errorf("%q is escaped as %q and named %q", b, Escape(string(b)), ToName(string(b), "x"))
		}
		s, err := Decode(b)
		if err != nil {
			return
		}
		encoded, _ := json.Marshal(s)
		var back string
		if escaped := EscapeJSON(string(encoded)); json.Unmarshal([]byte(escaped), &back) != nil || back != s || !Plain(escaped) ||
			!utf8.ValidString(s) || strings.Contains(s, "\r") {
			t.Errorf("%q decodes to %q, and that is escaped as %s", b, s, escaped)
		}
	})
}
