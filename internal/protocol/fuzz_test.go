package protocol

import (
	"bytes"
	"encoding/json"
	"net/http/httptest"
	"net/url"
	"path"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/mcp"
)

// The refusals themselves are tested through a whole server, in package server.
// These targets compare the readers with the standard library's.

func FuzzPath(f *testing.F) {
	for _, seed := range []string{"/docs/a", "/a/%2e%2e/b", "/a|%7e é/", "/a%2fb", "/100%25"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, raw string) {
		resource, refusal := readPath(raw)
		if refusal != nil {
			return
		}
		resource = strings.ReplaceAll(resource, encodedSlash, "/")
		sent, err := url.ParseRequestURI(escapePath(raw))
		if strings.Contains(raw, "?") {
			return // a path never has one: it starts the query
		}
		if err != nil || sent.Path != resource || sent.EscapedPath() != escapePath(raw) {
			t.Errorf("%q is judged as %q and sent as %v, %v", raw, resource, sent, err)
		}
		if cleaned := path.Clean(resource); cleaned != resource && cleaned+"/" != resource {
			t.Errorf("a server could take %q for %q", resource, cleaned)
		}
	})
}

func FuzzJSON(f *testing.F) {
	for _, seed := range []string{`{"amount": 1e3, "a": [null, true, {"b": "\u00e9"}]}`, `{"amount": 1, "Amount": 2}`, `{"_method": 1}`, `{"a": [}`} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		args := newObject()
		if newArgsReader([]string{"amount"}).json(args, body) != nil {
			return
		}
		var want map[string]any
		d := json.NewDecoder(bytes.NewReader(body))
		if d.UseNumber(); d.Decode(&want) != nil || !reflect.DeepEqual(want, args.values) {
			t.Errorf("%s is read as %v, and by encoding/json as %v", body, args.values, want)
		}
		var lenient struct{ Amount json.RawMessage }
		_, judged := args.values["amount"]
		if json.Unmarshal(body, &lenient) != nil || judged != (lenient.Amount != nil) {
			t.Errorf("in %s a Go server would find the amount %s", body, lenient.Amount)
		}
		if _, override := want["_method"]; override && !new(jsonFinder).find(body) {
			t.Errorf("the override in %s was missed", body)
		}
	})
}

func FuzzForm(f *testing.F) {
	f.Add("a=1&b=%20+x&c", uint8(2))
	f.Add("x=1&%5fmethod=PUT", uint8(0))
	f.Add("--b\r\ncontent-disposition: form-data; name=_method\r\n\r\n", uint8(5))
	f.Fuzz(func(t *testing.T, form string, size uint8) {
		for _, fresh := range []func() finder{
			func() finder { return new(formFinder) }, func() finder { return new(jsonFinder) }, func() finder { return new(multipartFinder) },
		} {
			inPieces := fresh()
			if slices.ContainsFunc(slices.Collect(slices.Chunk([]byte(form), int(size)+1)), inPieces.find) != fresh().find([]byte(form)) {
				t.Errorf("%T depends on how %q is split", inPieces, form)
			}
		}
		args := newObject()
		if newArgsReader(nil).form(args, form) != nil {
			return
		}
		want, err := url.ParseQuery(form)
		if err != nil || len(want) != len(args.values) {
			t.Fatalf("%q is read as %v, and by net/url as %v, %v", form, args.values, want, err)
		}
		for name, values := range want {
			if len(values) != 1 || args.values[name] != values[0] || name == "_method" && values[0] != "" && !new(formFinder).find([]byte(form)) {
				t.Errorf("in %q, net/url finds %s=%q", form, name, values)
			}
		}
	})
}

// What is judged must be what a lenient server reads in the message that it is sent.
func FuzzMCP(f *testing.F) {
	for _, seed := range []string{
		`{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"a","arguments":{"n":1.0e2,"s":"\u0041"}}}`,
		`{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"a","Name":"b"}}`,
		`{"jsonrpc":"2.0","id":"x","method":"resources/read","params":{"uri":"file:///a/%62"}}`,
		`{"jsonrpc":"2.0","id":1,"method":"ping","METHOD":"tools/call"}`, `{"jsonrpc":"2.0","id":1,"result":{}}`, `[{}]`,
	} {
		f.Add([]byte(seed))
	}
	files, _ := policy.Starter("ada", "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8g")
	files[policy.ToolsFile] = []byte("schema: 1\ntools: {desk: {kind: mcp, host: desk.test}}")
	p, err := policy.Read(files)
	if err != nil {
		f.Fatal(err)
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		r := httptest.NewRequest("POST", "https://desk.test/mcp", bytes.NewReader(body))
		r.Header.Set("Content-Type", mcp.JSON)
		h := NewHTTP(httptest.NewRecorder(), r, Arrival{})
		req := h.Read(p)
		if req.Refusal != nil {
			if _, err := mcp.Parse(mcp.Refusal(h.Message(), req.Refusal).Bytes()); err != nil {
				t.Errorf("the refusal is no message: %v", err)
			}
			return
		}
		var lenient struct {
			Method string
			Params struct {
				Name      string
				Arguments map[string]any
			}
		}
		decoder := json.NewDecoder(bytes.NewReader(h.Message().Bytes()))
		decoder.UseNumber()
		err := decoder.Decode(&lenient)
		if lenient.Method != mcp.CallTool {
			if lenient.Method != h.Message().Method {
				t.Errorf("%q was judged, and %q is read", h.Message().Method, lenient.Method)
			}
			return
		}
		args, refusal := req.Args(nil)
		if req.Housekeeping || req.Action != lenient.Params.Name || refusal == nil && (err != nil || len(args)+len(lenient.Params.Arguments) > 0 && !reflect.DeepEqual(args, lenient.Params.Arguments)) {
			t.Errorf("%s %v was judged, and %+v is read (%v)", req.Action, args, lenient, err)
		}
	})
}
