package vault

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"net/url"
	"slices"
	"strings"
	"testing"
)

const secret = "sk-9fJ/2+aQ<&>7 x1"

func TestASecretOpensOnlyUnderItsID(t *testing.T) {
	v, err := New(bytes.Repeat([]byte{1}, KeySize))
	if err != nil {
		t.Fatal(err)
	}
	box := v.Seal("one", secret)
	if got, err := v.Unseal(Sealed{ID: "one", Box: box}); got != secret || bytes.Contains(box, []byte(secret)) {
		t.Errorf("got %q, %v", got, err)
	}
	if _, err := v.Unseal(Sealed{ID: "two", Box: box}); err == nil {
		t.Error("it opened under another ID")
	}
}

func TestEncodedSecretsAreMasked(t *testing.T) {
	quoted, _ := json.Marshal(secret)
	forms := []string{secret, url.QueryEscape(secret), url.PathEscape(secret), string(quoted), strings.ReplaceAll(secret, "/", `\/`)}
	for _, prefix := range []string{"", "a", "ab", "abc"} {
		forms = append(forms, base64.StdEncoding.EncodeToString([]byte(prefix+secret+"!")), base64.RawURLEncoding.EncodeToString([]byte(prefix+secret)))
	}
	for _, form := range forms {
		if got := NewScrubber(secret).String("<" + form + ">"); len(got) != len(form)+2 || strings.Count(got, "*") < len(secret) {
			t.Errorf("%s became %s", form, got)
		}
	}
}

func TestPartsOfASecretAreMasked(t *testing.T) {
	for _, c := range [][3]string{
		{"Token abcdefghij", "bad token abcdefghij", "bad token **********"},
		{"Basic dTpwYXNzd29yZHBhc3M=", "u:passwordpass", "u:************"},
		{"Zq81rTy55kP/w0aLmN7bb12+x", "Zq81rTy55kP&sol;w0aLmN7bb12%2bx", "***********&sol;***********%2bx"},
		{`p@ss"word!`, `"{\"a\":\"p@ss\\\"word!\"}"`, `"{\"a\":\"*************\"}"`},
		{"-----BEGIN X-----\nab+cd/ef+gh/ij+kl/mn+op\n-----END X-----", `X-----\\nab+cd/ef+gh/ij+kl/mn+op\\n`, `X-----\\n***********************\\n`},
		{"production-1234567890-x", "production 1234567890", "production 1234567890"},
	} {
		if got := NewScrubber(c[0]).String(c[1]); got != c[2] {
			t.Errorf("with the secret %q, %q became %q", c[0], c[1], got)
		}
	}
}

func TestAStreamHoldsBackOnlyWhatCouldBeASecret(t *testing.T) {
	var out strings.Builder
	s := NewScrubber(secret).Stream(&out)
	for _, step := range [][2]string{{"data: 1\n\n", "data: 1\n\n"}, {"a sk-9", "a "}, {"0!", "sk-90!"}} {
		out.Reset()
		if s.Write([]byte(step[0])); out.String() != step[1] {
			t.Errorf("after %q, %q was passed on", step[0], out.String())
		}
	}
}

func FuzzStream(f *testing.F) {
	f.Add("sk-sk-9", "sk", uint8(3))
	f.Add("", secret[:5], uint8(0))
	f.Add("key4567890abc-", "-key4567890abc-tail-key", uint8(1))
	scrubber := NewScrubber(secret, "key4567890abc-tail-key")
	f.Fuzz(func(t *testing.T, before, after string, size uint8) {
		whole := before + secret + after + secret
		var out strings.Builder
		s := scrubber.Stream(&out)
		for piece := range slices.Chunk([]byte(whole), int(size)+1) {
			s.Write(piece)
		}
		if s.End(); strings.Contains(out.String(), secret) || out.String() != scrubber.String(whole) {
			t.Errorf("%q became %q", whole, out.String())
		}
	})
}

func FuzzDetector(f *testing.F) {
	f.Add("", "", uint8(0))
	f.Add(strings.Repeat("sk-9", 300), "PRIVATE KEY-----", uint8(200))
	d := NewDetector("short", secret)
	f.Fuzz(func(t *testing.T, before, after string, size uint8) {
		for middle, want := range map[string]bool{secret: true, url.QueryEscape(secret): true, "short": false} {
			var whole, pieces Finding
			var tail []byte
			d.Find([]byte(before+middle+after), &whole)
			for piece := range slices.Chunk([]byte(before+middle+after), int(size)+1) {
				tail = d.Next(tail, piece, &pieces)
			}
			if pieces != whole || want && !whole.Secret || !want && whole.Secret && before+after == "" {
				t.Errorf("with %q it found %+v whole, and %+v in pieces", middle, whole, pieces)
			}
		}
	})
}
