package measure

import (
	"context"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"path/filepath"
	"slices"
	"strings"

	"github.com/behalf-iam/behalf/internal/base/durable"
	"github.com/behalf-iam/behalf/internal/identity/attest"
)

// Refresh fetches the vendor's collateral for e into dir, and returns the names of
// the files. It replaces none unless it gets them all. Nothing is trusted for having
// been fetched: a verifier checks the vendor's signatures.
func Refresh(ctx context.Context, client *http.Client, e *attest.Evidence, dir string) (names []string, err error) {
	sources, objection := e.Sources()
	if objection != nil {
		return nil, objection
	}
	files := map[string][]byte{}
	for _, source := range sources {
		var header http.Header
		if files[source.File], header, err = fetch(ctx, client, source.URL); err != nil {
			return nil, err
		}
		if source.ChainHeader != "" {
			chain, err := url.PathUnescape(header.Get(source.ChainHeader))
			if err != nil || chain == "" {
				return nil, fmt.Errorf("%s sent no certificate chain", source.URL)
			}
			files[attest.TCBSigningChain] = []byte(chain)
		}
	}
	// A TPM's certificate says where those above it are.
	for _, name := range []string{attest.EKCertificate, attest.AKCertificate} {
		certificate, _ := attest.ParseCertificate(e.Files[name]) // or else there is none to follow
		for range 3 {
			if certificate == nil || len(certificate.IssuingCertificateURL) == 0 {
				break
			}
			if certificate, err = fetchIssuer(ctx, client, certificate.IssuingCertificateURL[0]); err != nil {
				return nil, err
			}
			files[attest.Intermediates] = append(files[attest.Intermediates], pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate.Raw})...)
		}
	}
	for name, content := range files {
		if err := durable.Write(filepath.Join(dir, name), content); err != nil {
			return nil, err
		}
		names = append(names, name)
	}
	slices.Sort(names)
	return names, nil
}

func fetchIssuer(ctx context.Context, client *http.Client, address string) (*x509.Certificate, error) {
	der, _, err := fetch(ctx, client, address)
	if err != nil {
		return nil, err
	}
	if block, _ := pem.Decode(der); block != nil {
		der = block.Bytes
	}
	certificate, err := attest.ParseCertificate(der)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", address, err)
	}
	return certificate, nil
}

func fetch(ctx context.Context, client *http.Client, address string) ([]byte, http.Header, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, strings.TrimSpace(address), nil)
	if err != nil {
		return nil, nil, err
	}
	resp, err := client.Do(req)
	if err != nil {
		return nil, nil, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(io.LimitReader(resp.Body, attest.MaxSize/2))
	if err == nil && (resp.StatusCode != http.StatusOK || len(body) == attest.MaxSize/2) {
		err = fmt.Errorf("%s answered with status %d and %d bytes", address, resp.StatusCode, len(body))
	}
	return body, resp.Header, err
}
