package vault

import (
	"bytes"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"io"
	"math/rand/v2"
	"net/url"
	"strings"
	"testing"
	"testing/iotest"
)

func testKey(size int) (text string, lines []string) {
	der := make([]byte, size)
	rand.NewChaCha8([32]byte{}).Read(der)
	text = string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}))
	lines = strings.Split(text, "\n")
	return text, lines[1 : len(lines)-2]
}

func redactAll(d *Detector, text string) (string, Finding) {
	var all Finding
	redacted, _ := io.ReadAll(d.Redactor(false).Reader(iotest.HalfReader(strings.NewReader(text)), func(f Finding) {
		all = Finding{all.Secret || f.Secret, all.PrivateKey || f.PrivateKey}
	}))
	return string(redacted), all
}

func TestKeysAreRedactedAsAgentsSendThem(t *testing.T) {
	key, lines := testKey(1210)
	numbered, grepped := "", ""
	for i, line := range strings.Split(key, "\n") {
		numbered, grepped = numbered+fmt.Sprintf("%6d→%s\r\n", i, line), grepped+fmt.Sprintf("testdata/keys/a.pem:%d:%s\n", i, line)
	}
	quote := func(s string) string {
		quoted, _ := json.Marshal(s)
		return string(quoted)
	}
	for name, text := range map[string]string{
		"plain": quote(key), "numbered": quote(numbered), "grepped": quote(grepped), "JSON within JSON": quote(quote(key)), "cut short": quote(key[:600]),
		"slashes escaped": strings.NewReplacer("/", `\/`, "+", `\u002B`).Replace(quote(key)), "in a URL": quote(url.QueryEscape(key)),
	} {
		got, found := redactAll(NewDetector(), text)
		var left Finding
		NewDetector().Find([]byte(got), &left)
		var decoded string
		if json.Unmarshal([]byte(got), &decoded) != nil || len(got) != len(text) || !found.PrivateKey || left.PrivateKey {
			t.Errorf("%s became %s", name, got)
		}
		for _, line := range lines {
			if strings.Contains(decoded, line) {
				t.Errorf("%s keeps the line %s", name, line)
			}
		}
	}
	const code = `if line == "-----BEGIN PRIVATE KEY-----" { start() } else if line == "-----END PRIVATE KEY-----" { stop() }`
	if got, found := redactAll(NewDetector(), code); got != code || found.PrivateKey {
		t.Errorf("source code became %s", got)
	}
	age := "AGE-SECRET-KEY-1" + strings.Repeat("Q7", 29)
	if got, _ := redactAll(NewDetector(), age+"."); got != "AGE-SECRET-KEY-1"+strings.Repeat("*", 58)+"." {
		t.Errorf("an age key became %s", got)
	}
}

func TestRedactingDoesNotDependOnWhereAStreamIsCut(t *testing.T) {
	const secret = "tok_0123456789abcdef"
	key, _ := testKey(3000)
	d, text := NewDetector(secret), secret+" "+key+" "+secret
	want, _ := redactAll(d, text)
	for before := redactAtOnce - len(text) - 1; before <= redactAtOnce; before += 97 {
		padding := strings.Repeat(" ", before)
		if got, found := redactAll(d, padding+text+padding); got != padding+want+padding || !found.Secret || !found.PrivateKey {
			t.Fatalf("after %d bytes it became %s", before, strings.TrimSpace(got))
		}
	}
	broken := io.MultiReader(strings.NewReader(secret[:10]), iotest.ErrReader(io.ErrUnexpectedEOF))
	if got, err := io.ReadAll(d.Redactor(false).Reader(broken, nil)); err == nil || len(got) > 0 {
		t.Errorf("of a stream that broke off it passed %q", got)
	}
}

func FuzzRedactKeepsJSON(f *testing.F) {
	key, _ := testKey(60)
	f.Add(key)
	f.Add(strings.ReplaceAll(key, "\n", "\\\n\u2028<"))
	f.Fuzz(func(t *testing.T, text string) {
		encoded, _ := json.Marshal(text)
		redacted := bytes.Clone(encoded)
		if NewDetector().Redactor(false).Redact(redacted, len(redacted), new(Finding)); !json.Valid(redacted) {
			t.Errorf("%s became %s", encoded, redacted)
		}
	})
}

func TestWhatFollowsAKeyIsLeftAlone(t *testing.T) {
	key, lines := testKey(600)
	blob := strings.Repeat("Ab1+", 30)
	for name, c := range map[string]struct{ text, after string }{
		"a signature":                   {key, `"},{"signature":"` + blob},
		"a signature, if it is cut":     {key[:300], `"},{"signature":"` + blob},
		"a signature, after a slash":    {key[:300] + `\`, `"},{"signature":"` + blob},
		"numbers, and another end":      {key[:300], `","n":1,"m":2000,"text":"-----END CERTIFICATE-----`},
		"a certificate":                 {key, `-----BEGIN CERTIFICATE-----\n` + blob + `\n-----END CERTIFICATE-----`},
		"a commit, after a first line":  {"-----BEGIN PRIVATE KEY-----", ` // since ` + strings.Repeat("0123456789", 4)},
		"a signature, after first line": {"-----BEGIN PRIVATE KEY-----", `","signature":"` + blob},
	} {
		quoted, _ := json.Marshal(c.text)
		got, _ := redactAll(NewDetector(), string(quoted[:len(quoted)-1])+c.after)
		var left Finding
		NewDetector().Find([]byte(got), &left)
		if !strings.HasSuffix(got, c.after) || strings.Contains(got, lines[0]) || left.PrivateKey {
			t.Errorf("%s: %s", name, got)
		}
	}
}
