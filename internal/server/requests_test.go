package server_test

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/log/ledger"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/protocol"
)

func TestAmbiguousRequestsAreRefused(t *testing.T) {
	t.Parallel()
	k := New(t)
	a := k.Run("bot", "shop:read", "shop:write", "shop:pay")
	for _, line := range []string{
		"GET /docs/../keys", "GET /docs/%2e%2e/keys", "GET /docs/..;a/keys", "GET /docs/./a", "GET /docs/.%2E", "GET //staff/1",
		"GET /staff;a/1", "GET /staff%2f1", "GET /docs/..%5ckeys", "GET /docs/%252e%252e/keys", "GET /docs/a%00", "GET /docs/%c0%ae",
		"GET /staff%20/1", "GET /docs/a#b", "GET /docs/%25u002e", "OPTIONS *", "TRACE /docs/a", "get /docs/a", "CONNECT shop.test:443",
		"POST /Payments", "POST /payments/", "POST /payments.json", "POST /payments.", "POST /payments%3F", "POST /payment%C5%BF", "GET /Unclassed/",
		"POST /docs/a?_method=DELETE", "POST /docs/a?x=1;%5Fmethod=DELETE", "GET /docs/a?$httpMethod=DELETE", "GET http://blog.test/a",
	} {
		t.Run(line, func(t *testing.T) {
			if r := a.Raw(line); r.Err != nil || r.Problem == nil || r.Problem.Code != problem.BadRequest || r.Problem.Entry == nil {
				t.Errorf("got %q, %v", r.Text, r.Err)
			}
		})
	}
	for _, header := range []string{"X-HTTP-Method-Override: DELETE", "X_Method_Override: DELETE", "X-Original-URL: /keys", "Connection: Content-Type", "Content-Type: text/plain"} {
		a.Post("/docs/a", jsonType, "{}", header).Want(problem.BadRequest, "")
	}
	for _, c := range [][3]string{
		{"/docs/a", formType, "a=1&_method=DELETE"},
		{"/docs/a", jsonType, `{"a": {"b": "\"}"}, "\u005fmethod": "DELETE"}`},
		{"/docs/a", "multipart/form-data; boundary=b", "--b\r\nContent-Disposition: form-data;\r\n name=\"_method\"\r\n\r\nDELETE\r\n--b--\r\n"},
		{"/payments", jsonType, `{"total": 9000, "total": 1}`},
		{"/payments", jsonType, `{"total": 1, "Total": 9000}`},
		{"/payments", jsonType, `{"total": 1, "to": {"a": 1, "A": 2}}`},
		{"/payments", jsonType, `{"total": 1, "SKIP_CHECKS": true}`},
		{"/payments", jsonType, `{"total": 1, "skipChecks": true}`},
		{"/payments", jsonType, "{\"total\": 1, \"s\u212aip_checks\": true}"},
		{"/payments", jsonType, `{"total": 1} {"total": 9000}`},
		{"/payments", jsonType, `[{"total": 9000}]`},
		{"/payments", jsonType, `{"total": 1e999999999}`},
		{"/payments", jsonType, `{"total": 1, "a": ` + strings.Repeat("[", 100) + strings.Repeat("]", 100) + "}"},
		{"/payments", jsonType + "; charset=utf-16", `{"total": 1}`},
		{"/payments?total=9000", jsonType, `{"total": 1}`},
		{"/payments?total=1&total=9000", jsonType, ""},
		{"/payments?total=1&a=b;total=9000", jsonType, ""},
		{"/payments?total=1", "text/plain", `{"total": 9000}`},
		{"/payments?total=1", "", `{"total": 9000}`},
		{"/payments?total=1", formType, `{"total": 9000}`},
		{"/payments", formType, "total=1&total[]=9000"},
		{"/payments", formType, "total=1&skip.checks=1"},
		{"/payments", formType, "total=1&skip_checks.really=1"},
		{"/docs/a", jsonType + "; x=urlencoded", `{"_method": "DELETE"}`},
		{"/docs/a", formType + "; charset=utf-16", "_\x00m\x00"},
	} {
		t.Run(c[0]+" "+c[2], func(t *testing.T) {
			if r := a.Post(c[0], c[1], c[2]); r.Problem == nil || r.Problem.Code != problem.BadRequest {
				t.Errorf("got %q, %v", r.Text, r.Err)
			}
		})
	}
	a.Post("/payments?total=1", jsonType, "{}", "Content-Encoding: gzip").Want(problem.BadRequest, "encoding")
	a.Post("/docs/a", formType, "x", "Content-Encoding: gzip").Want(problem.BadRequest, "compressed")
	for _, total := range []string{"1_0", "0x1p-2", "1e9999", "0." + strings.Repeat("1", 1000), " 1", ""} {
		a.Post("/payments", jsonType, `{"total": "`+total+`"}`).Want(problem.Constraint, "could not be evaluated")
	}
	a.Post("/payments", jsonType, `{"total": null}`).Want(problem.Constraint, "could not be evaluated")

	// Names that are also fields of the input are watched like any other.
	k.Edit(policy.CatalogFile, "not input.args.skip_checks", "not input.args.skip_checks\n      not input.args.user.roles\n      object.get(input.args, \"action\", 0) != 1")
	a.Post("/payments", jsonType, `{"total": 1, "user": {"Roles": []}}`).Want(problem.BadRequest, `spell it "roles"`)
	a.Post("/payments", jsonType, `{"total": 1, "Action": 1}`).Want(problem.BadRequest, `spell it "action"`)
	if seen := k.Upstream.Seen(); len(seen) > 0 {
		t.Errorf("the tool was sent %v", seen)
	}
}

func TestWhatWasJudgedIsWhatIsSent(t *testing.T) {
	t.Parallel()
	k := New(t)
	a := k.Run("bot", "shop:read", "shop:write", "shop:pay")
	for uri, sent := range map[string]string{
		"/docs/a%20b?tag=1&tag=2;x=%zz": "", "/docs/%41+@:,=(1)": "", "/docs/100%25": "", "/docs/": "", "/docs/main...dev/.git": "",
		"/docs/a|é": "/docs/a%7C%C3%A9", "http://shop.test?a": "/?a", "http://SHOP.test.:80/a": "/a",
	} {
		if sent == "" {
			sent = uri
		}
		if a.Raw("GET " + uri).WantOK(); k.Upstream.Last().URI != sent {
			t.Errorf("%s was sent as %s", uri, k.Upstream.Last().URI)
		}
	}
	a.Get("/%73taff/1").Want(problem.Constraint, "Staff")
	a.Post("/p%61yments", jsonType, `{"total": 501}`).Want(problem.Constraint, "500")
	a.Get("http://shop.test/docs/a").WantOK()
	// What no rule reads may be as odd as it likes.
	a.Post("/docs/a", jsonType, `{"a": 1, "a": {"_method": 2}, "b": "_method"`).WantOK()
	a.Post("/payments?total=7", "", "").WantOK()
	a.Post("/payments", formType, "total=7&note[a]=1&note[b]=2").WantOK()

	const body = "{ \"total\" : 7.0,\n\"card\": \"4111\" }"
	if a.Post("/payments", "Application/JSON; charset=UTF-8", body).WantOK(); k.Upstream.Last().Body != body {
		t.Errorf("the body was sent as %q", k.Upstream.Last().Body)
	}
	export := k.Export()
	allowed := ReadEntries(export, entry.RequestAllowed)
	e, records := allowed[len(allowed)-1], strings.Split(string(Must(os.ReadFile(filepath.Join(export, ledger.RecordsFile)))), "\n")
	var record entry.Record
	Check(json.Unmarshal([]byte(records[len(records)-2]), &record))
	if e.Body != codec.Hash([]byte(body)) || e.Args != record.Hash || !strings.HasSuffix(string(record.Data), `","args":{"total":7.0},"read":["skip_checks","total"]}`+"\n") {
		t.Errorf("the request is recorded as %+v with %s", e, record.Data)
	}
}

func TestLargeBodies(t *testing.T) {
	t.Parallel()
	k := New(t)
	a := k.Run("bot", "shop:write", "shop:pay")
	padding := strings.Repeat("x", protocol.MaxJudgedBody)
	chunked := func(path, contentType, body string) Reply {
		return a.Do(NewRequest("POST", path, io.MultiReader(strings.NewReader(body)), "Content-Type: "+contentType))
	}
	a.Raw("POST /payments", "Content-Length: 9999999", "Content-Type: application/json", "Expect: 100-continue").Want(problem.TooLarge, "1048576")
	chunked("/payments", jsonType, `{"total":1,"a":"`+padding[17:]+`"}`).Want(problem.TooLarge, "1048576")
	chunked("/payments", jsonType, `{"total":1,"a":"`+padding[18:]+`"}`).WantOK()

	// What is recorded of the arguments must never be too long to export.
	a.Post("/payments", jsonType, `{"total":"`+strings.Repeat("<", 900_000)+`"}`).Want(problem.Constraint, "")
	a.Post("/payments", formType, "total="+strings.Repeat("\x01", 900_000)).Want(problem.TooLarge, "to record")

	big := "a=" + padding + padding
	if chunked("/docs/a", formType, big).WantOK(); k.Upstream.Last().Body != big {
		t.Error("a body that no rule reads did not arrive whole")
	}
	if finished := k.Entries(entry.RequestFinished)[1]; finished.Body != codec.Hash([]byte(big)) || finished.Sent != int64(len(big)) ||
		finished.Reply != codec.Hash([]byte("ok")) || finished.Status != 200 || finished.Outcome != entry.Completed {
		t.Errorf("it is recorded as %+v", finished)
	}
	chunked("/docs/b", formType, big+"&_method=DELETE").Want(problem.BadRequest, "another method")
	Eventually(t, "the tool sees it break off", func() bool { return k.Upstream.Last().URI == "/docs/b" })
	if k.Upstream.Last().Body != "" {
		t.Error("padding carried an override to the tool")
	}
}

func TestTheProxyNeedsItsPassword(t *testing.T) {
	t.Parallel()
	k := New(t)
	conn := Must(net.Dial("tcp", k.Run("bot", "shop:read").Proxy.Host))
	defer conn.Close()
	replies := bufio.NewReader(conn)
	for _, request := range []string{
		"CONNECT shop.test:443 HTTP/1.1\r\nHost: shop.test\r\n\r\n",
		"GET http://shop.test/ HTTP/1.1\r\nHost: shop.test\r\nProxy-Authorization: Basic YmVoYWxmOg==\r\n\r\n",
	} {
		fmt.Fprint(conn, request)
		if resp := Must(http.ReadResponse(replies, nil)); resp.StatusCode != 407 || !strings.HasPrefix(resp.Header.Get("Proxy-Authenticate"), "Basic") {
			t.Errorf("got %v", resp)
		}
	}
}

func TestAToolThatIsDown(t *testing.T) {
	t.Parallel()
	k := New(t)
	k.Upstream.Close()
	r := k.Run("bot", "shop:read").Get("/docs/a").Want(problem.UpstreamFailed, "could not be reached")
	if e := k.Await(entry.RequestFinished); e.Outcome != entry.Failed || e.Request != *r.Problem.Entry {
		t.Errorf("it is recorded as %+v", e)
	}
}
