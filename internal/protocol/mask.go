package protocol

import (
	"compress/gzip"
	"compress/zlib"
	"io"
	"net/http"
	"strings"
	"sync/atomic"

	"github.com/klauspost/compress/zstd"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/vault"
	"github.com/behalf-iam/behalf/internal/policy"
)

const (
	// maxInflated is the most that a compressed body may come to. Models take far less.
	maxInflated = 256 << 20
	// maxZstdWindow is what RFC 9659 lets a sender of HTTP use.
	maxZstdWindow = 8 << 20
)

// What an entry says was masked.
const (
	MaskedSecret = "secret"
	MaskedKey    = "private_key"
)

// A Masker overwrites the secrets in one request, for a tool with mask_secrets. Masking comes
// before all else, so rules, approvers and the tool all get the same masked body.
// A nil Masker belongs to any other tool.
type Masker struct {
	redactor    *vault.Redactor
	secret, key atomic.Bool
}

// NewMasker returns the Masker for a request to a tool. Both the tool and the result may be nil.
func NewMasker(tool *policy.Tool, detector *vault.Detector) *Masker {
	if tool == nil || !tool.MaskSecrets || detector == nil {
		return nil
	}
	return &Masker{redactor: detector.Redactor(tool.PrivateKeys)}
}

// Reader returns a message with its secrets overwritten.
func (m *Masker) Reader(message io.Reader) io.Reader {
	return m.redactor.Reader(message, func(found vault.Finding) {
		m.secret.CompareAndSwap(false, found.Secret)
		m.key.CompareAndSwap(false, found.PrivateKey)
	})
}

// Masked returns the kinds of secret that have been overwritten so far.
func (m *Masker) Masked() (kinds []string) {
	if m != nil && m.key.Load() {
		kinds = append(kinds, MaskedKey)
	}
	if m != nil && m.secret.Load() {
		kinds = append(kinds, MaskedSecret)
	}
	return kinds
}

// Apply returns the request with its body masked. A compressed body is inflated for that.
func (m *Masker) Apply(r *http.Request) (*http.Request, *problem.Problem) {
	if m == nil || r.ContentLength == 0 {
		return r, nil
	}
	masked := r.Clone(r.Context())
	body := io.Reader(r.Body)
	switch encoding := strings.ToLower(strings.Join(r.Header["Content-Encoding"], ",")); encoding {
	case "", "identity":
	case "gzip", "x-gzip", "deflate", "zstd":
		body = &inflater{encoding: encoding, compressed: r.Body}
		masked.ContentLength = -1
		masked.Header.Del("Content-Encoding")
		masked.Header.Del("Content-Length")
	default:
		return r, bad("this tool's requests are searched for secrets, and the body's encoding hides them").
			Try("send it uncompressed, or with gzip, deflate or zstd")
	}
	masked.Body = io.NopCloser(m.Reader(body))
	return masked, nil
}

// An inflater reads nothing before it is read, so that a request is decided before its body is waited for.
type inflater struct {
	encoding   string
	compressed io.Reader
	plain      io.Reader
	size       int64
}

func (f *inflater) Read(p []byte) (n int, err error) {
	if f.plain == nil {
		if err := f.open(); err != nil {
			return 0, bad("the body is not valid %s", f.encoding).Try("send it uncompressed")
		}
	}
	n, err = f.plain.Read(p)
	f.size += int64(n)
	if f.size > maxInflated {
		return 0, problem.New(problem.TooLarge, "the compressed body comes to over %d MiB", maxInflated>>20).
			Try("send less")
	}
	return n, err
}

func (f *inflater) open() (err error) {
	var plain io.Reader
	switch f.encoding {
	case "zstd":
		// With a concurrency of one the reader starts no goroutine, and so needs no Close.
		plain, err = zstd.NewReader(f.compressed,
			zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxZstdWindow))
	case "deflate":
		plain, err = zlib.NewReader(f.compressed)
	default:
		plain, err = gzip.NewReader(f.compressed)
	}
	if err == nil {
		f.plain = plain
	}
	return err
}
