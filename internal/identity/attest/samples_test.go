package attest_test

import (
	"bytes"
	"encoding/json"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/behalf-iam/behalf/internal/dev/must"
	"github.com/behalf-iam/behalf/internal/dev/need"
	"github.com/behalf-iam/behalf/internal/identity/attest"
)

// A sample is evidence from real hardware.
type sample struct {
	*attest.Evidence
	attest.Verifier
	expected map[string]any
}

func eachSample(t *testing.T, test func(*testing.T, sample)) {
	for _, kind := range attest.Kinds()[1:] {
		dir := need.Shared(t, "data/attestation/"+kind)
		var file struct{ Samples map[string]map[string]any }
		if err := json.Unmarshal(must.Get(os.ReadFile(filepath.Join(dir, "expected.json"))), &file); err != nil || len(file.Samples) == 0 {
			t.Fatal(kind, "has no samples:", err)
		}
		for name, expected := range file.Samples {
			s := sample{&attest.Evidence{Kind: attest.Kind(kind), Files: must.Get(attest.ReadFolder(filepath.Join(dir, name)))},
				attest.Verifier{Roots: must.Get(attest.ReadRoots(filepath.Join(dir, "roots")))}, expected}
			if at, ok := expected["valid_at"].(string); ok {
				s.Now = must.Get(time.Parse(time.RFC3339, at))
			}
			t.Run(kind+"/"+name, func(t *testing.T) {
				t.Parallel()
				test(t, s)
			})
		}
	}
}

func TestSamples(t *testing.T) {
	t.Parallel()
	eachSample(t, func(t *testing.T, s sample) {
		report, claims, _ := s.Report(s.Evidence, new(attest.Rules))
		var got map[string]any
		json.Unmarshal(must.Get(json.Marshal(report)), &got)
		got["default_policy_refuses"] = got["refused_for"]
		for name, want := range s.expected {
			if value, ok := got[name]; name != "note" && name != "valid_at" && (!ok || !reflect.DeepEqual(value, want)) {
				t.Errorf("%s is %v, want %v (%v)", name, value, want, got["objections"])
			}
		}
		if claims == nil || claims.Genuine() != !s.Now.IsZero() {
			t.Fatalf("it is not taken for what it is: %+v", claims)
		}
		if o := claims.Answers(attest.Challenge{Binding: bytes.Repeat([]byte{1}, 64)}); o == nil {
			t.Error("it answers a challenge that it never saw")
		}
	})
}

func TestSamplesOutsideTheirTimeOrRoots(t *testing.T) {
	t.Parallel()
	eachSample(t, func(t *testing.T, s sample) {
		claims, _ := s.Authenticate(s.Evidence)
		if claims.Until.IsZero() {
			return // it has no certificate, and is refused as untrusted_ak
		}
		refused(t, attest.Verifier{Roots: new(attest.Roots), Now: s.Now}, s.Evidence, attest.Untrusted)
		for _, now := range []time.Time{claims.From.Add(-time.Second), claims.Until.Add(time.Second)} {
			refused(t, attest.Verifier{Roots: s.Roots, Now: now}, s.Evidence, attest.Expired)
		}
	})
}

func refused(t *testing.T, v attest.Verifier, e *attest.Evidence, code string) {
	t.Helper()
	if _, o := v.Authenticate(e); o == nil || o.Code != code {
		t.Errorf("got %+v, want %s", o, code)
	}
}

// signedPart returns the bytes of a file that a signature or a signed hash covers.
func signedPart(name string, content []byte) (from, to int) {
	switch {
	case name == attest.SNPReport:
		return 0, 0x2a0
	case name == attest.HCLReport:
		return 32, 32 + 0x2a0
	case name == attest.DCAPQuote:
		return 0, bytes.Index(content, []byte("-----BEGIN")) - 6
	case name == attest.TCBInfo || name == attest.QEIdentity:
		return bytes.IndexByte(content, ':') + 1, bytes.LastIndex(content, []byte(`,"signature"`))
	case name == attest.NitroDocument || strings.HasPrefix(name, "quote_") || filepath.Ext(name) == ".der":
		return 0, len(content)
	}
	return 0, 0
}

func TestSamplesWithOneBitChanged(t *testing.T) {
	t.Parallel()
	eachSample(t, func(t *testing.T, s sample) {
		tried := 0
		for name, content := range s.Files {
			from, to := signedPart(name, content)
			for i := from; i < to; i += max((to-from)/24, 1) {
				changed := &attest.Evidence{Kind: s.Kind, Files: maps.Clone(s.Files)}
				changed.Files[name] = slices.Clone(content)
				changed.Files[name][i] ^= 1 << (i % 8)
				if _, o := s.Authenticate(changed); o == nil {
					t.Errorf("it is authentic with byte %d of %s changed", i, name)
				}
				tried++
			}
		}
		if tried == 0 {
			t.Error("it has no signed file")
		}
	})
}

func TestPCRsAndEventsMustBeThoseThatWereQuoted(t *testing.T) {
	t.Parallel()
	dir := need.Shared(t, "data/attestation/vtpm")
	v := attest.Verifier{Roots: must.Get(attest.ReadRoots(dir + "/roots")), Now: time.Date(2021, 9, 2, 0, 0, 0, 0, time.UTC)}
	read := func() *attest.Evidence {
		return &attest.Evidence{Kind: attest.VTPM, Files: must.Get(attest.ReadFolder(dir + "/gce-cos85"))}
	}
	e := read()
	claims, _ := v.Authenticate(e)
	e.Files["pcrs_sha256.json"] = bytes.Replace(e.Files["pcrs_sha256.json"], []byte(claims.Measurements["pcr4"]), []byte(claims.Measurements["pcr7"]), 1)
	refused(t, v, e, attest.Signature)

	// The first event's SHA-1 digest begins here.
	e = read()
	e.Files[attest.EventLog][73+14] ^= 1
	wantCodes(t, v, e, attest.Rules{}, "event_log")
	delete(e.Files, attest.EventLog)
	wantCodes(t, v, e, attest.Rules{SecureBoot: true}, "secure_boot")
	wantCodes(t, v, read(), attest.Rules{SecureBoot: true}, "")
}

func wantCodes(t *testing.T, v attest.Verifier, e *attest.Evidence, rules attest.Rules, want string) {
	t.Helper()
	report, _, objections := v.Report(e, &rules)
	if got := strings.Join(report["refused_for"].([]string), " "); got != want {
		t.Errorf("refused for %q, want %q: %v", got, want, objections)
	}
}
