package measure_test

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/behalf-iam/behalf/internal/base/durable"
	"github.com/behalf-iam/behalf/internal/dev/must"
	"github.com/behalf-iam/behalf/internal/dev/testkit/hardware"
	"github.com/behalf-iam/behalf/internal/identity/attest"
	"github.com/behalf-iam/behalf/internal/identity/measure"
)

func write(path, content string) { must.Get(0, durable.Write(path, []byte(content))) }

func TestAFolderHashesItsNamesAndContent(t *testing.T) {
	dir, outside, seen := t.TempDir(), filepath.Join(t.TempDir(), "outside"), map[string]string{}
	for _, step := range []struct {
		what   string
		change func()
	}{
		{"a file", func() { write(dir+"/a", "1") }},
		{"its content", func() { write(dir+"/a", "2") }},
		{"its name", func() { os.Rename(dir+"/a", dir+"/b") }},
		{"a file below", func() { write(dir+"/sub/.c", "") }},
		{"a link to nothing", func() { os.Symlink(outside, dir+"/link") }},
		{"a link to a file", func() { write(outside, "1") }},
		{"what it leads to", func() { write(outside, "2") }},
	} {
		step.change()
		hash := must.Get(measure.Path(dir))
		if seen[hash] != "" || hash != must.Get(measure.Path(dir+"/")) {
			t.Errorf("the hash after %q is that after %q", step.what, seen[hash])
		}
		seen[hash] = step.what
	}
	write(outside, "abc")
	hashes, err := measure.Workload{"file": outside, "gone": dir + "/gone", "device": os.DevNull}.Measure()
	if !maps.Equal(hashes, map[string]string{"file": "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad"}) || !errors.Is(err, os.ErrNotExist) {
		t.Errorf("got %v, %v", hashes, err)
	}
}

func TestGramine(t *testing.T) {
	m, binding := measure.Machine{Gramine: t.TempDir(), Collateral: t.TempDir()}, bytes.Repeat([]byte{7}, 64)
	want := hardware.Intel{Root: hardware.NewRoot(), Kind: attest.SGX}.Evidence(binding)
	hardware.Stock(m.Collateral, want)
	write(m.Gramine+"/user_report_data", "")
	write(m.Gramine+"/quote", string(want.Files[attest.DCAPQuote]))
	got := must.Get(m.Collect([]attest.Kind{attest.SGX}, measure.Request{Challenge: attest.Challenge{Binding: binding}}))
	if !maps.EqualFunc(got.Files, want.Files, bytes.Equal) || !bytes.Equal(must.Get(os.ReadFile(m.Gramine+"/user_report_data")), binding) {
		t.Error("the evidence is not the enclave's quote, for the binding, with the collateral")
	}
}

// A vendor serves the files of evidence at URLs, in this process.
type vendor struct {
	*attest.Evidence
	files map[string]string
}

func (v vendor) RoundTrip(r *http.Request) (*http.Response, error) {
	w, file := httptest.NewRecorder(), v.files[r.URL.String()]
	if file == attest.TCBInfo {
		w.Header().Set("TCB-Info-Issuer-Chain", url.PathEscape(string(v.Files[attest.TCBSigningChain])))
	} else if file == "" {
		w.WriteHeader(http.StatusNotFound)
	}
	w.Write(v.Files[file])
	return w.Result(), nil
}

func TestRefresh(t *testing.T) {
	root := hardware.NewRoot()
	const intel, amd = "https://api.trustedservices.intel.com/", "https://kdsintf.amd.com/vcek/v1/Milan/"
	for _, v := range []vendor{
		{hardware.Intel{Root: root, Kind: attest.TDX}.Evidence(nil), map[string]string{
			intel + "tdx/certification/v4/tcb?fmspc=010203040506": attest.TCBInfo, intel + "tdx/certification/v4/qe/identity": attest.QEIdentity,
			intel + "sgx/certification/v4/pckcrl?ca=platform&encoding=der":      attest.PCKCRL,
			"https://certificates.trustedservices.intel.com/IntelSGXRootCA.der": attest.RootCRL}},
		{hardware.SNP{Root: root}.Evidence(nil), map[string]string{amd + "cert_chain": attest.Intermediates, amd + "crl": attest.AMDCRL,
			fmt.Sprintf("%s%x?blSPL=5&teeSPL=5&snpSPL=5&ucodeSPL=5", amd, bytes.Repeat([]byte{7}, 64)): attest.VCEK}},
	} {
		dir := t.TempDir()
		must.Get(measure.Refresh(t.Context(), &http.Client{Transport: v}, v.Evidence, dir))
		fetched := &attest.Evidence{Kind: v.Kind, Files: must.Get(attest.ReadFolder(dir))}
		fetched.Files[attest.DCAPQuote], fetched.Files[attest.SNPReport] = v.Files[attest.DCAPQuote], v.Files[attest.SNPReport]
		verifier := attest.Verifier{Roots: new(attest.Roots), Now: time.Now()}
		verifier.Roots.Add("test", root.Raw)
		if _, _, objections := verifier.Report(fetched, &attest.Rules{NeedCRL: true}); len(objections) > 0 {
			t.Errorf("%s: %v", v.Kind, objections)
		}

		maps.DeleteFunc(v.files, func(_, file string) bool { return file == attest.RootCRL || file == attest.VCEK })
		dir = t.TempDir()
		if _, err := measure.Refresh(t.Context(), &http.Client{Transport: v}, v.Evidence, dir); err == nil || len(must.Get(os.ReadDir(dir))) > 0 {
			t.Errorf("%s: a refresh that missed a file gave %v, or wrote some", v.Kind, err)
		}
	}
}
