package demo

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"os"
)

// An errand is what the demo asks its agent to do: a call, or else to show its environment.
type errand struct{ Method, URL string }

type result struct {
	Status int
	Body   string
	Env    []string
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
