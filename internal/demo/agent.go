package demo

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"strings"
)

// An errand is what the demo asks its agent to do: a call, or else to show its environment.
type errand struct {
	Method, URL string
	// Delegate has the flags with which to run a sub-agent, which then does the errand.
	Delegate []string
	Quiet    bool // what behalf run says of that is not reported
}

type result struct {
	Status int
	Body   string
	Env    []string
	Said   string // the first line of a sub-agent's behalf run
	Err    string
}

// Agent is the demo's agent: an ordinary HTTP client that knows nothing of behalf.
// It does the errands on in, and reports on out.
func Agent(in io.Reader, out io.Writer) error {
	// Go reads SSL_CERT_FILE by itself, but not on macOS or Windows.
	roots := x509.NewCertPool()
	bundle, err := os.ReadFile(os.Getenv("SSL_CERT_FILE"))
	if err != nil {
		return err
	}
	roots.AppendCertsFromPEM(bundle)
	client := &http.Client{Transport: &http.Transport{
		Proxy: http.ProxyFromEnvironment, TLSClientConfig: &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12}, DisableKeepAlives: true,
	}}
	for errands := json.NewDecoder(in); ; {
		var e errand
		if err := errands.Decode(&e); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		r, err := e.do(client)
		if err != nil {
			r.Err = err.Error()
		}
		if err := json.NewEncoder(out).Encode(r); err != nil {
			return err
		}
	}
}

func (e errand) do(client *http.Client) (result, error) {
	if e.URL == "" {
		return result{Env: os.Environ()}, nil
	}
	if e.Delegate != nil {
		return e.handOver()
	}
	req, err := http.NewRequest(e.Method, e.URL, nil)
	if err != nil {
		return result{}, err
	}
	resp, err := client.Do(req)
	if err != nil {
		return result{}, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(io.LimitReader(resp.Body, 64<<10))
	return result{Status: resp.StatusCode, Body: string(body)}, err
}

func (e errand) handOver() (r result, err error) {
	plain, _ := json.Marshal(errand{Method: e.Method, URL: e.URL}) // strings always encode
	var said strings.Builder
	cmd := exec.Command("behalf", slices.Concat([]string{"run"}, e.Delegate, []string{"--", "behalf", "demo", "agent"})...)
	cmd.Stdin, cmd.Stderr = bytes.NewReader(plain), &said
	out, err := cmd.Output()
	if err != nil {
		return r, fmt.Errorf("%w: %s", err, &said)
	}
	if err = json.Unmarshal(out, &r); !e.Quiet {
		r.Said, _, _ = strings.Cut(said.String(), "\n")
	}
	return r, err
}
