package server_test

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"os"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/config"
	awss3 "github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/client/run"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/dev/testkit/fake"
	"github.com/behalf-iam/behalf/internal/ext/archive"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/log/ledger"
	"github.com/behalf-iam/behalf/internal/log/store"
	"github.com/behalf-iam/behalf/internal/log/story"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/server/admin"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

func explain(k *Kit, person string, index int64) (told string, err error) {
	var s story.Story
	err = k.As(person).Get(k.T.Context(), fmt.Sprintf("/v1/log/%d/story", index), &s)
	for _, step := range s.Steps {
		told += step.Label + ": " + step.Text + "\n"
	}
	return told, err
}

func wantLines(t *testing.T, got string, patterns ...string) {
	t.Helper()
	if !regexp.MustCompile(`(?s)` + strings.Join(patterns, `.*`)).MatchString(got) {
		t.Errorf("want %q in:\n%s", patterns, got)
	}
}

func TestARequestsStory(t *testing.T) {
	t.Parallel()
	k := busyDay(t)
	labelled := Must(k.StartRun("nightly", standing(k, "nightly"), func(c *run.Config) { c.Declared = api.Labels{Model: "m1", Workflow: "close-books"} }))
	const trace = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"
	labelled.Sub("clerk", "shop:read").Get("/docs/c", "Traceparent: "+trace).WantOK()
	labelled.Get("/docs/d", "Traceparent: 00-<script>").WantOK()
	Eventually(t, "all have finished", func() bool { return len(k.Entries(entry.RequestFinished)) == 6 })
	allowed, denied := k.Entries(entry.RequestAllowed), k.Entries(entry.RequestDenied)

	wantLines(t, Must(explain(k, "carol", allowed[2].Index)), "policy: version 2", "renewed: by alice", "sign-off: by alice .* with the key SHA256:\\S+ presence not proved",
		"grant: \\w+ from alice to bot", "admission: run", "evidence: assurance software, with no evidence", "request: POST shop.test /payments", "scope: passed",
		"relations: passed", `catalog: passed: spending-cap; rules read \{"total":100\}`, "matrix: passed: class pay, for which owner answers; people must approve",
		"limits: passed: call 2 of class pay", "held: as approval", "approved: by alice", "outcome: completed with status 200")
	wantLines(t, Must(explain(k, "alice", allowed[4].Index)), "from alice to nightly", "from nightly to clerk", "declared: workflow close-books\n", "trace "+trace)
	wantLines(t, Must(explain(k, "alice", allowed[5].Index)), "declared: model m1; workflow close-books", "request: GET shop.test /docs/d\n")
	wantLines(t, Must(explain(k, "alice", denied[0].Index)), "scope: passed", "catalog: DENIED as constraint: Staff files are off limits.; rule no-staff-files\n$")
	wantLines(t, Must(explain(k, "alice", denied[1].Index)), "scope: DENIED as out_of_scope[^\n]*\n$")
	wantLines(t, Must(explain(k, "alice", k.Entries(entry.RequestFinished)[0].Index)), "request: GET shop.test /docs/a")
	WantProblem(t, errOf(explain(k, "bob", allowed[0].Index)), problem.NotFound, "no entry")
	WantProblem(t, errOf(explain(k, "alice", 1<<40)), problem.NotFound, "no entry")
	WantProblem(t, errOf(explain(k, "alice", 0)), problem.BadRequest, "only a request")
}

func prove(k *Kit, index int64) *ledger.Proof {
	proof := new(ledger.Proof)
	Check(k.As("alice").Get(k.T.Context(), fmt.Sprintf("/v1/log/%d/proof", index), proof))
	return proof
}

func TestEachEntryHasAProof(t *testing.T) {
	t.Parallel()
	k := busyDay(t)
	key := k.As("alice").Server.LogKey
	for _, e := range k.Entries() {
		p := prove(k, e.Index)
		if got, _, err := p.Verify(key); err != nil || got.Type != e.Type {
			t.Fatalf("entry %d: %v", e.Index, err)
		}
		p.Entry = strings.Replace(p.Entry, `"type"`, ` "type"`, 1)
		if _, _, err := p.Verify(key); err == nil {
			t.Errorf("entry %d verifies with a change", e.Index)
		}
	}
	WantProblem(t, k.As("bob").Get(t.Context(), "/v1/log/0/proof", new(ledger.Proof)), problem.NotFound, "no entry")
}

func TestTheListIsFilteredAndFollowed(t *testing.T) {
	t.Parallel()
	k := busyDay(t)
	for query, want := range map[string]int{"outcome=denied&tool=shop": 2, "outcome=allowed&agent=helper": 1, "outcome=held": 1, "outcome=allowed&last=3&person=alice": 3,
		"person=bob": 0, "tool=blog": 0, "since=2999-01-01T00:00:00Z": 0, "outcome=denied&until=2999-01-01T00:00:00Z": 2, "until=2001-01-01T00:00:00Z": 0} {
		if got := bytes.Count(Must(io.ReadAll(Must(k.As("carol").Stream(t.Context(), "/v1/log?"+query)))), []byte("\n")); got != want {
			t.Errorf("%s picks %d entries", query, got)
		}
	}
	WantProblem(t, errOf(k.As("alice").Stream(t.Context(), "/v1/log?outcome=deny")), problem.BadRequest, "no outcome")

	lines := bufio.NewScanner(Must(k.As("carol").Stream(t.Context(), "/v1/log?follow=1&tool=blog&outcome=allowed")))
	k.Run("reader", "blog:read").Get("http://blog.test/new").WantOK()
	if !lines.Scan() || !strings.Contains(lines.Text(), `"/new"`) {
		t.Errorf("got %q, %v", lines.Text(), lines.Err())
	}
	k.Edit(policy.PeopleFile, k.Signer("carol").Key.Public, k.Signer("dora").Key.Public)
	if lines.Scan() {
		t.Errorf("someone who has left got %s", lines.Text())
	}
}

func archiveAll(k *Kit, destination archive.Destination) (files []*store.Archive) {
	k.Export() // for a checkpoint
	Check(admin.Archive(k.T.Context(), k.Config.Home, KeyServices(), destination, k.Now(), func(a *store.Archive) { files = append(files, a) }))
	return files
}

func TestArchivingLeavesTheTreeWhole(t *testing.T) {
	t.Parallel()
	k, dir, watcher := busyDay(t), t.TempDir(), t.TempDir()
	a := k.Run("stays", "shop:read")
	Check(observe(k, watcher))
	request := k.Entries(entry.RequestAllowed)[0].Index
	before, told := k.Entries(), Must(explain(k, "alice", request))
	files := archiveAll(k, archive.Destination{Place: dir})
	a.Get("/docs/later").WantOK()
	files = append(files, archiveAll(k, archive.Destination{Place: dir})...)
	if _, err := k.Server.Store().Committed().Range(t.Context(), request, request+1); err == nil || len(files) != 2 || files[1].From != files[0].To {
		t.Fatalf("the request is still in the database, or the files are %+v", files)
	}
	k.Stop()
	k.Start()
	Eventually(t, "the run is back", func() bool { return a.Get("/docs/again").OK() })
	Check(observe(k, watcher))
	key := k.As("alice").Server.LogKey
	if _, _, err := prove(k, request).Verify(key); err != nil || !reflect.DeepEqual(k.Entries()[:len(before)], before) || Must(explain(k, "alice", request)) != told {
		t.Errorf("the log is not as it was: %v", err)
	}

	for _, file := range files {
		content := Must(os.ReadFile(file.Location))
		if r := Must(ledger.VerifyArchive(bytes.NewReader(content), key)); r.First != file.From || r.Entries != file.To-file.From {
			t.Errorf("got %+v for %+v", r, file)
		}
		plain := string(Must(io.ReadAll(Must(gzip.NewReader(bytes.NewReader(content))))))
		for _, changed := range []string{strings.Replace(plain, "/docs/", "/dogs/", 1), plain[:strings.LastIndex(plain[:len(plain)-1], "\n")+1]} {
			var packed bytes.Buffer
			z := gzip.NewWriter(&packed)
			io.WriteString(z, changed)
			if z.Close(); errOf(ledger.VerifyArchive(&packed, key)) == nil {
				t.Error("a changed file verifies")
			}
		}
	}

	// Without a file, what is in it cannot be read, and all else goes on.
	Check(os.Rename(files[0].Location, files[0].Location+"~"))
	WantProblem(t, errOf(k.As("alice").Stream(t.Context(), "/v1/log/export")), problem.Unavailable, "are archived at "+files[0].Location)
	a.Get("/docs/still").WantOK()
	Check(os.Rename(files[0].Location+"~", files[0].Location))
}

func TestArchivingToALockedBucket(t *testing.T) {
	fake.UseMoto(t)
	t.Setenv("AWS_REGION", "us-east-1")
	k, bucket := busyDay(t), "audit"
	c := awss3.NewFromConfig(Must(config.LoadDefaultConfig(t.Context())), func(o *awss3.Options) { o.UsePathStyle = true })
	if k.Export(); admin.Archive(t.Context(), k.Config.Home, KeyServices(), archive.Destination{Place: "s3://audit/logs"}, k.Now(), nil) == nil {
		t.Error("it archived with no bucket")
	}
	Must(c.CreateBucket(t.Context(), &awss3.CreateBucketInput{Bucket: &bucket, ObjectLockEnabledForBucket: new(true)}))
	file := archiveAll(k, archive.Destination{Place: "s3://audit/logs", LockUntil: time.Now().Add(time.Hour)})[0]
	key, version, _ := strings.Cut(strings.TrimPrefix(file.Location, "s3://audit/"), "?versionId=")
	if _, err := c.DeleteObject(t.Context(), &awss3.DeleteObjectInput{Bucket: &bucket, Key: &key, VersionId: &version}); err == nil {
		t.Error("the file could be removed")
	}
	Must(c.PutObject(t.Context(), &awss3.PutObjectInput{Bucket: &bucket, Key: &key, Body: strings.NewReader("another version")}))
	if len(k.Entries(entry.RequestAllowed)) != 4 {
		t.Error("the entries are not read back")
	}
}

func TestWhatADraftWouldChange(t *testing.T) {
	t.Parallel()
	k := busyDay(t)
	k.Run("writer", "shop:write", "shop:read").Get("http://new.test/a").Want(problem.UnknownTool, "")
	preview := func(person string, draft policy.Files) (string, error) {
		var p api.Preview
		err := k.As(person).Ask(t.Context(), "/v1/policy/preview?draft="+codec.Hash(draft.Sums()), api.SignedPolicy{Files: draft}, &p)
		said := fmt.Sprint(p.Requests)
		for _, c := range p.Changed {
			said += fmt.Sprintf("; %d %s %s:%s %s > %s", c.Count, c.Agent, c.Tool, c.Action, c.Active, c.Draft)
		}
		for _, g := range p.Grants {
			said += fmt.Sprintf("; %s loses %s", g.Agent, g.Loses)
		}
		return said, err
	}
	for _, c := range [][4]string{
		{policy.MatrixFile, "", "# a comment\n", "7"},
		{policy.CatalogFile, "<= 500", "<= 50", "7; 1 bot shop:pay held > denied (constraint, spending-cap)"},
		{policy.MatrixFile, "total) <= 50", "total) <= 1", "7; 1 bot shop:pay allowed > held"},
		{policy.MatrixFile, "input.args.total", "input.args.other", "7; 1 bot shop:pay allowed > unknown; 1 bot shop:pay held > unknown"},
		{policy.CatalogFile, `resource, "/staff/"`, `resource, "/docs/"`, "7; 1 bot shop:read allowed > denied (constraint, no-staff-files); 1 bot shop:read denied (constraint, no-staff-files) > allowed; " +
			"1 helper shop:read allowed > denied (constraint, no-staff-files)"},
		{policy.MatrixFile, "max_depth: 3", "max_depth: 0", "7; 1 helper shop:read allowed > denied (inadmissible, read)"},
		{policy.MatrixFile, "max_grant: 2h\n    max_depth: 1", "max_grant: 1m", "7; writer loses shop:write"},
		{policy.ToolsFile, "", "  new: {host: new.test}\n", "7; 1 writer new.test:GET denied (unknown_tool) > denied (out_of_scope)"},
	} {
		if got, err := preview("carol", k.Draft(c[0], c[1], c[2])); got != c[3] {
			t.Errorf("with %q: got %q, %v", c[2], got, err)
		}
	}
	WantProblem(t, errOf(preview("bob", k.Files)), problem.Forbidden, "owners and auditors")
	WantProblem(t, k.As("alice").Ask(t.Context(), "/v1/policy/preview?draft=0", api.SignedPolicy{Files: k.Files}, new(api.Preview)), problem.Unauthenticated, "another draft")
}
