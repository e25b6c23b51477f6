package server_test

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"
	"github.com/klauspost/compress/zstd"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/client/run"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// conversationWith returns a request to a model that holds the stored secret and a key, after some padding, and a line of that key.
func conversationWith(padding int) (body, keyLine string) {
	_, key, _ := strings.Cut(NewCA().Issue("a.test"), "-----END CERTIFICATE-----\n")
	return string(Must(json.Marshal([]string{strings.Repeat("a ", padding/2), key, "export TOKEN=" + Token}))), strings.Split(key, "\n")[1]
}

func masking(t *testing.T) *Kit {
	k := New(t)
	k.Edit(policy.ToolsFile, "", "  model: {host: model.test, upstream: '"+k.Upstream.URL+"', credential: {form: own}, mask_secrets: true}\n")
	return k
}

func wantMasked(t *testing.T, got, sent, keyLine string) {
	t.Helper()
	if len(got) != len(sent) || !json.Valid([]byte(got)) || strings.Contains(got, keyLine) || strings.Contains(got, Token) || !strings.Contains(got, "TOKEN=****") {
		t.Errorf("the tool got %d bytes for %d, ending in %s", len(got), len(sent), got[max(len(got)-400, 0):])
	}
}

func TestAToolThatMasksSecrets(t *testing.T) {
	t.Parallel()
	k := masking(t)
	a := k.Run("bot", "model:write", "shop:write")
	compress := map[string]func([]byte) []byte{
		"identity": func(b []byte) []byte { return b },
		"zstd":     func(b []byte) []byte { return Must(zstd.NewWriter(nil)).EncodeAll(b, nil) },
		"gzip": func(b []byte) []byte {
			var out bytes.Buffer
			z := gzip.NewWriter(&out)
			z.Write(b)
			z.Close()
			return out.Bytes()
		},
	}
	for encoding, pack := range compress {
		for _, padding := range []int{0, 2 << 20} {
			body, keyLine := conversationWith(padding)
			a.Post("https://model.test/v1", jsonType, string(pack([]byte(body))), "Content-Encoding: "+encoding).WantOK()
			wantMasked(t, k.Upstream.Last().Body, body, keyLine)
		}
	}
	Eventually(t, "all have finished", func() bool { return len(k.Entries(entry.RequestFinished)) == 6 })
	for i, e := range k.Entries(entry.RequestFinished) {
		if !slices.Equal(e.Masked, []string{"private_key", "secret"}) || e.Body != codec.Hash([]byte(k.Upstream.Seen()[i].Body)) {
			t.Errorf("the entry says %+v", e)
		}
	}

	// What cannot be masked is still denied, and so is all of it for another tool.
	body, _ := conversationWith(0)
	a.Post("https://model.test/v1", jsonType, body, "Content-Encoding: br").Want(problem.BadRequest, "encoding hides them")
	a.Post("https://model.test/v1", jsonType, "{}", "X-Note: "+Token).Want(problem.Constraint, "stored secrets")
	a.Post("/notes", jsonType, body).Want(problem.Constraint, "stored secrets")
	if tally := Must(a.End(t.Context())); !slices.Equal(tally.Notes, []api.Note{{Kind: api.Masked, Tool: "model"}}) {
		t.Errorf("the tally has %v", tally.Notes)
	}
}

func TestSecretsAreMaskedOnAWebSocket(t *testing.T) {
	t.Parallel()
	k := masking(t)
	k.Upstream.HandleFunc("/socket", func(w http.ResponseWriter, r *http.Request) {
		conn := Must(websocket.Accept(w, r, &websocket.AcceptOptions{CompressionMode: websocket.CompressionContextTakeover}))
		conn.SetReadLimit(-1)
		for kind, data, err := conn.Read(r.Context()); err == nil; kind, data, err = conn.Read(r.Context()) {
			conn.Write(r.Context(), kind, data)
		}
	})
	a := k.Run("bot", "model:read")
	conn, _, err := websocket.Dial(t.Context(), "wss://model.test/socket", &websocket.DialOptions{
		HTTPClient: &http.Client{Transport: a.Transport}, CompressionMode: websocket.CompressionContextTakeover,
	})
	Check(err)
	conn.SetReadLimit(-1)
	for _, padding := range []int{0, 1 << 20} {
		body, keyLine := conversationWith(padding)
		message := Must(conn.Writer(t.Context(), websocket.MessageText))
		message.Write([]byte(body[:len(body)-12])) // within the secret
		message.Write([]byte(body[len(body)-12:]))
		Check(message.Close())
		_, echo, err := conn.Read(t.Context())
		Check(err)
		wantMasked(t, string(echo), body, keyLine)
	}
	Check(conn.Close(websocket.StatusNormalClosure, ""))
	if e := k.Await(entry.RequestFinished); len(e.Masked) != 2 || e.Outcome != entry.Completed {
		t.Errorf("the entry says %+v", e)
	}
}

func TestWhatGoesToAModelIsNoVolume(t *testing.T) {
	t.Parallel()
	starter := Must(policy.Read(Must(policy.Starter("ada", New(t).Signer("ada").Key.Public)))).Catalog.Watch
	if starter.Weighs("anthropic", "model") || !starter.Weighs("anthropic", "write") {
		t.Error("the starter policy counts a conversation, or counts nothing")
	}
	k := watching(t, `volume: {over: 1 kB, within: 1h, max: 300 kB, except: ["blog:write"], response: alert}`)
	a, large := k.Run("bot", "shop:write", "blog:write"), strings.Repeat("x", 400_000)
	a.Post("https://blog.test/a", "text/plain", large).WantOK()
	a.Post("/notes", "text/plain", large).WantOK()
	if f := k.Await(entry.FindingRaised).Finding; f.Observed != int64(len(large)) {
		t.Errorf("got %+v", f)
	}
}

func TestPrivateHomeAdmitsOnlyPrivateRuns(t *testing.T) {
	t.Parallel()
	k := New(t)
	id := Must(k.Grant("alice", "bot", "", time.Hour, "shop:read"))
	open := Must(k.StartRun("bot", id))
	k.Edit(policy.MatrixFile, "", "private_home: true\n")
	open.Get("/docs/a").Want(problem.Inadmissible, "private_home")
	WantProblem(t, errOf(k.StartRun("bot", id)), problem.Inadmissible, "private_home")

	asked := 0
	private := Must(k.StartRun("bot", id, func(c *run.Config) {
		c.Box.Reach, c.MakePrivate = []uint16{5432}, func() error { asked++; return nil }
	}))
	private.Sub("helper", "shop:read").Get("/docs/a").WantOK()
	if admitted := k.Entries(entry.RunAdmitted); asked != 1 || !admitted[len(admitted)-2].Box.Equal(api.Box{Private: true, Reach: []uint16{5432}}) {
		t.Errorf("it was asked %d times, and the log has %+v", asked, admitted[len(admitted)-2].Box)
	}
}

func TestADenialTakesTheFormThatItsClientShows(t *testing.T) {
	t.Parallel()
	a := New(t).Run("bot", "blog:read")
	const words = "behalf denied this (out_of_scope): the grant allows blog:read"
	for client, field := range map[string]string{"GitHub CLI 2.80.0": "message", "git-lfs/3.3.0 (GitHub)": "message", "npm/11.0.0 node/v24": "error", "curl/8.0.0": ""} {
		reply := Must(a.Transport.RoundTrip(NewRequest("GET", "/docs/a", nil, "User-Agent: "+client)))
		var fields map[string]any
		Check(json.NewDecoder(reply.Body).Decode(&fields))
		said, _ := fields[field].(string)
		if delete(fields, field); reply.StatusCode != http.StatusForbidden || len(fields) != 5 || strings.HasPrefix(said, words) != (field != "") {
			t.Errorf("%s got %v and %q", client, fields, said)
		}
	}
	if r := a.Get("/a.git/info/refs", "User-Agent: git/2.39.5"); r.StatusCode != http.StatusForbidden || !strings.HasPrefix(r.Text, words) {
		t.Errorf("git got %s", r.Text)
	}
	if r := a.Get("/simple/a/", "User-Agent: pip/25.0", "Accept: text/html"); r.StatusCode/100 == 2 || !strings.Contains(r.Header.Get("Content-Type"), words) {
		t.Errorf("pip got %v", r.Header)
	}
}
