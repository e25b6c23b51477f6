//go:build unix

package main

import (
	"bufio"
	"bytes"
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/behalf-iam/behalf/internal/base/durable"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/client/sidecar"
	"github.com/behalf-iam/behalf/internal/dev/need"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/dev/testkit/fake"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/policy/preset"
)

// put makes a bucket or an object at moto, behind the gateway's back.
func put(moto, path, content string) {
	req := NewRequest("PUT", moto+(&url.URL{Path: path}).EscapedPath(), strings.NewReader(content), "Content-Type: text/plain", "Connection: close",
		"Authorization: AWS4-HMAC-SHA256 Credential=test/20260101/us-east-1/s3/aws4_request")
	if reply := Must(http.DefaultClient.Do(req)); reply.StatusCode != http.StatusOK {
		panic(reply.Status)
	}
}

// onlyOurs keeps this machine's own settings from the clouds' libraries.
func onlyOurs(cmd *exec.Cmd) *exec.Cmd {
	cmd.Env = append(slices.DeleteFunc(cmd.Env, regexp.MustCompile(`^(AWS|GOOGLE|GCE|CLOUDSDK|AZURE|MSI|IDENTITY)_`).MatchString),
		"AWS_EC2_METADATA_DISABLED=true", "NO_GCE_CHECK=true", "AWS_CONFIG_FILE="+os.DevNull)
	return cmd
}

func TestTheAWSCommandLine(t *testing.T) {
	t.Parallel()
	cli, sh, moto, k := need.Tool(t, "aws"), need.Program(t, "sh"), fake.Moto(t), New(t)
	proxy, modes := httputil.NewSingleHostReverseProxy(Must(url.Parse(moto))), make(chan string, 100)
	k.Upstream.HandleFunc("PUT /logs/whole", func(w http.ResponseWriter, r *http.Request) {
		modes <- r.Header.Get("X-Amz-Content-Sha256") + " " + r.Header.Get("X-Amz-Decoded-Content-Length")
		proxy.ServeHTTP(w, r)
	})
	front := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		map[bool]http.Handler{true: k.Upstream.ServeMux, false: proxy}[r.Method+r.URL.Path == "PUT/logs/whole"].ServeHTTP(w, r)
	}))
	t.Cleanup(front.Close)
	k.AddAWS(k.Clouds("aws"), front.URL)
	for _, path := range []string{"/logs", "/other", "/logs/t/09:30.log", "/logs/a+b c", "/logs/x//y", "/other/secret"} {
		put(moto, path, strings.Repeat(path+"\n", min(strings.Count(path, "/")-1, 1)))
	}

	adopt(k)
	cmd := onlyOurs(command(k, "run", "--yes", "--allow", "aws:s3:* logs/**", "--", sh, "-ec", `aws() { "$0" "$@"; }
		for key in t/09:30.log 'a+b c' x//y; do aws s3 cp "s3://logs/$key" -; done
		aws s3 sync --quiet up s3://logs/up
		aws s3 cp --quiet s3://logs/up/big s3://logs/copy
		aws s3 cp --quiet s3://logs/copy back; cmp up/big back
		aws s3api put-object --bucket logs --key whole --body up/big >/dev/null
		aws s3api delete-objects --bucket logs --delete 'Objects=[{Key=copy},{Key=x//y}]' >/dev/null
		aws s3 ls --recursive s3://logs | cut -c21- | tr -s ' '
		! aws s3api copy-object --copy-source other/secret --bucket logs --key stolen`, cli))
	big := make([]byte, 20<<20)
	rand.Read(big)
	Check(errors.Join(durable.Write(filepath.Join(cmd.Dir, "up", "big"), big), durable.Write(filepath.Join(cmd.Dir, "up", "é &=?.txt"), []byte("hello"))))
	var said strings.Builder
	cmd.Stderr = &said
	out, err := cmd.Output()
	want := "/logs/t/09:30.log\n/logs/a+b c\n/logs/x//y\n 12 a+b c\n 18 t/09:30.log\n 20971520 up/big\n 5 up/é &=?.txt\n 20971520 whole\n"
	if err != nil || string(out) != want || !strings.Contains(said.String(), "add: --allow 'aws:s3:GetObject other/secret'") {
		t.Fatalf("got %v and:\n%s\nwant:\n%s\n%s", err, out, want, &said)
	}
	if mode := <-modes; mode != "STREAMING-UNSIGNED-PAYLOAD-TRAILER 20971520" {
		t.Errorf("the upload came as %s", mode)
	}
}

func TestTheCloudsLibraries(t *testing.T) {
	t.Parallel()
	python, k := need.Tool(t, "python3"), New(t)
	c, uploads := k.Clouds("aws", "gcs", "azure-blob"), make(chan string, 2)
	k.AddAWS(c, fake.Moto(t))
	store := func(w http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodGet {
			uploads <- string(Must(io.ReadAll(r.Body)))
			w.WriteHeader(map[string]int{"POST": http.StatusOK, "PUT": http.StatusCreated}[r.Method])
			fmt.Fprint(w, "{}")
			return
		}
		r.Header.Set("Range", r.Header.Get("X-Ms-Range"))
		w.Header().Set("X-Ms-Blob-Type", "BlockBlob")
		http.ServeContent(w, r, "", time.Now(), strings.NewReader(r.URL.EscapedPath()))
	}
	// The presets are as they ship, but for where they lead.
	files := k.Files
	for name, cloud := range map[string]string{"gcs": "google", "azure-blob": "azure"} {
		tool := Must(preset.Named(name))
		for name, value := range map[string]string{"provider": fake.Provider, "service_account": fake.ServiceAccount, "account": "mystorage", "tenant": fake.Tenant, "client_id": fake.AzureClient} {
			tool.Set(name, value)
		}
		endpoints := map[string]string{"google": "token_url: " + c.URL + "/google\n  impersonation_url: " + c.URL, "azure": "token_url: " + c.URL + "/entra"}[cloud]
		tool.Template = strings.Replace(tool.Template, "credential:", "upstream: "+c.Guard(t, cloud, store)+"\ncredential:\n  "+endpoints, 1)
		files = Must(tool.Add(Engines(), files, false))
	}
	Check(k.Sign("alice", files))
	wantOutput(t, onlyOurs(wrapped(k, "aws gcs azure-blob", python, Must(filepath.Abs("testdata/peers/storage.py")))),
		"/download/storage/v1/b/logs/o/2026%2Fa%20b.log\n/logs/2026/a%20b.log\n123456789012\nTrue\narn:aws:sns:eu-west-1:123456789012:news\n")
	if !strings.Contains(<-uploads, "from google") || <-uploads != "from azure" {
		t.Error("an upload was changed")
	}
}

// exampleFiles returns the policy of examples/multicloud, led to the fakes.
func exampleFiles(k *Kit, dir string, replace ...string) policy.Files {
	files := policy.Files{}
	for name, from := range map[string]string{policy.PeopleFile: "idp.yaml", policy.ToolsFile: "", policy.MatrixFile: "", policy.CatalogFile: ""} {
		files[name] = []byte(strings.NewReplacer(replace...).Replace(string(Must(os.ReadFile(filepath.Join(dir, "policy", cmp.Or(from, name)))))))
	}
	files[policy.PeopleFile] = slices.Concat(k.Files[policy.PeopleFile], files[policy.PeopleFile])
	return files
}

func TestTheStandardsStory(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(need.Root(t), "examples", "multicloud")
	python, moto, k, o := need.Tool(t, "python3"), fake.Moto(t), New(t), fake.NewOkta(t)
	c, dana, rows := fake.NewClouds(t, k.KeySet, "aws", "bigquery"), o.Add("dana@acme.test", "Compliance"), make(chan string, 9)
	o.With(func() { o.ClientKeys = k.KeySet })
	for _, path := range []string{"/acme-logs", "/acme-reports", "/acme-public", "/acme-logs/2026/app.log", "/acme-logs/2026/db.log"} {
		put(moto, path, strings.Repeat("ERROR\nfine\n", strings.Count(path, "p.")*2+strings.Count(path, "b.l")))
	}
	bigQuery := c.Guard(t, "google", func(w http.ResponseWriter, r *http.Request) {
		rows <- r.URL.Path + " " + strings.Join(regexp.MustCompile(`"errors": \d+`).FindAllString(string(Must(io.ReadAll(r.Body))), -1), " ")
		fmt.Fprint(w, "{}")
	})
	Check(k.Sign("alice", exampleFiles(k, dir, "https://acme.okta.com", o.URL+"\n  redirect: http://127.0.0.1:0/callback", "30s", "1s", PublicURL, k.URL(),
		"    services:", "    upstream: "+c.AWS(t, moto)+"\n    services:", "      role:", "      token_url: "+c.URL+"/sts\n      role:",
		"googleapis.com\n", "googleapis.com\n    upstream: "+bigQuery+"\n",
		"      provider:", "      token_url: "+c.URL+"/google\n      impersonation_url: "+c.URL+"\n      provider:")))
	adopt(k)
	output(t, command(k, "idp", "subscribe", "--yes"))

	behalf := laptop(k)
	output(t, behalf("login"))
	run := onlyOurs(behalf("run", "--yes", "--agent", "reporter", "--allow", "aws:s3:ListBucket acme-logs/**", "--allow", "aws:s3:GetObject acme-logs/**",
		"--allow", "aws:s3:PutObject acme-reports/**", "--allow", "bigquery:write /bigquery/v2/projects/acme/datasets/compliance/**", "--", python, filepath.Join(dir, "agent.py")))
	var said strings.Builder
	run.Stderr = &said
	tell, hear := Must(run.StdinPipe()), bufio.NewScanner(Must(run.StdoutPipe()))
	Check(run.Start())
	want := func(words string) {
		t.Helper()
		if hear.Scan(); !strings.Contains(hear.Text(), words) {
			tell.Close()
			t.Fatalf("the agent said %q, want %q (%v)\n%s", hear.Text(), words, run.Wait(), &said)
		}
	}
	fmt.Fprintln(tell, "2026/\narchive acme-reports\narchive acme-public")
	want("wrote 2 rows")
	want("archived")
	want("(403)")
	if got, e := <-rows, k.Await(entry.RequestDenied); got != `/bigquery/v2/projects/acme/datasets/compliance/tables/errors/insertAll "errors": 2 "errors": 1` ||
		e.Code != problem.OutOfScope || e.Resource != "acme-public/summary.json" || e.Person != "dana@acme.test" {
		t.Errorf("BigQuery got %s, and the denial is %+v", got, e)
	}

	o.With(func() { dana.Risk = "HIGH" })
	Eventually(t, "the risk is high", func() bool {
		return slices.ContainsFunc(k.Entries(entry.PersonRisk), func(e entry.Entry) bool { return e.Risk == "high" })
	})
	fmt.Fprintln(tell, "2026/app")
	if held := k.Await(entry.RequestHeld); len(rows) == 0 {
		output(t, behalf("approve", "--yes", held.Approval))
	}
	want("wrote 1 rows")
	if e := k.Await(entry.ApprovalGiven); e.SignOff.IDToken == "" || len(e.Confirmed) != 1 {
		t.Errorf("the approval is %+v", e)
	}

	if secrets := c.Secrets(); runtime.GOOS == "linux" {
		// The stand-in shows that the search would have found them.
		if found := inMemory(t, filepath.Join(dir, "agent.py"), python, append(secrets, sidecar.Placeholder)); len(secrets) < 4 || !slices.Equal(found, []string{sidecar.Placeholder}) {
			t.Errorf("of %d credentials, the agent's memory has %q", len(secrets), found)
		}
	}

	if status := o.EndSession(dana); status != http.StatusAccepted {
		t.Errorf("the logout got %d", status)
	}
	fmt.Fprintln(tell, "2026/")
	want("(403)")
	tell.Close()
	Check(run.Wait())
	if denied := k.Entries(entry.RequestDenied); denied[1].Code != problem.Inadmissible || !strings.Contains(denied[1].Detail, "session-revoked") || len(k.Entries(entry.LeaseEnded)) > 2 {
		t.Errorf("the last denial is %+v", denied[1])
	}
	Eventually(t, "both clouds' credentials are dropped", func() bool { return len(k.Entries(entry.LeaseEnded)) == 2 })
}

// inMemory returns those of needles that are in the writable memory of a Python that this test has started.
func inMemory(t *testing.T, script, python string, needles []string) (found []string) {
	for _, process := range Must(filepath.Glob("/proc/[0-9]*")) {
		if line, _ := os.ReadFile(process + "/cmdline"); string(line) != python+"\x00"+script+"\x00" {
			continue
		}
		memory, err := os.Open(process + "/mem")
		if err != nil {
			need.Missing(t, "leave to read the memory of a child process")
		}
		defer memory.Close()
		for line := range strings.Lines(string(Must(os.ReadFile(process + "/maps")))) {
			var from, to int64
			if n, _ := fmt.Sscanf(line, "%x-%x rw", &from, &to); n == 2 && strings.Contains(line, " rw") {
				region := make([]byte, to-from)
				memory.ReadAt(region, from)
				for _, needle := range needles {
					if bytes.Contains(region, []byte(needle)) && !slices.Contains(found, needle) {
						found = append(found, needle)
					}
				}
			}
		}
	}
	return found
}
