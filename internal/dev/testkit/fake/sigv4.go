package fake

import (
	"bytes"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"hash/crc32"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/behalf-iam/behalf/internal/dev/must"
)

// AWS starts a server that checks each request's signature and its session's policy, and passes
// those that are sound to the service at backend. It returns its URL.
func (c *Clouds) AWS(t testing.TB, backend string) string {
	proxy := httputil.NewSingleHostReverseProxy(must.Get(url.Parse(backend)))
	proxy.Transport = &http.Transport{DisableCompression: true, DisableKeepAlives: true}
	proxy.ModifyResponse = func(reply *http.Response) error {
		reply.Header.Set("X-Amz-Request-Id", "aws-request-"+rand.Text())
		return nil
	}
	s := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		answer(w, func() any {
			defer func() {
				if p := recover(); p != nil {
					t.Errorf("AWS refused %s %s: %v", r.Method, r.RequestURI, p)
					panic(p)
				}
			}()
			c.authenticate(r)
			proxy.ServeHTTP(w, r)
			return nil
		})
	}))
	t.Cleanup(s.Close)
	return s.URL
}

func encode(s string, keepSlash bool) (out string) {
	for _, b := range []byte(s) {
		if regexp.MustCompile(`[A-Za-z0-9_.~-]`).Match([]byte{b}) || keepSlash && b == '/' {
			out += string(b)
		} else {
			out += fmt.Sprintf("%%%02X", b)
		}
	}
	return out
}

func hexHash(b []byte) string { return fmt.Sprintf("%x", sha256.Sum256(b)) }

func (c *Clouds) authenticate(r *http.Request) {
	m := regexp.MustCompile(`^AWS4-HMAC-SHA256 Credential=(\w+)/(\d{8}/([\w-]+)/(\w+)/aws4_request), ?SignedHeaders=([^,]+), ?Signature=(\w+)$`).FindStringSubmatch(r.Header.Get("Authorization"))
	require(m != nil, awsError(http.StatusForbidden, "AuthorizationHeaderMalformed", ""))
	scope, service, signed := m[2], m[4], strings.Split(m[5], ";")
	var s *Session
	c.With(func() { s = c.Sessions[m[1]] })
	require(s != nil && r.Header.Get("X-Amz-Security-Token") == s.Token, awsError(http.StatusForbidden, "InvalidAccessKeyId", ""))
	at, err := time.Parse("20060102T150405Z", r.Header.Get("X-Amz-Date"))
	require(err == nil && time.Since(at).Abs() < 5*time.Minute, awsError(http.StatusForbidden, "RequestTimeTooSkewed", ""))

	body := must.Get(io.ReadAll(r.Body))
	r.Body = io.NopCloser(bytes.NewReader(body))
	// S3 takes a plus in a path for a space.
	rawPath, _, _ := strings.Cut(r.RequestURI, "?")
	path, payload := must.Get(url.QueryUnescape(rawPath)), hexHash(body)
	if service == "s3" {
		payload = r.Header.Get("X-Amz-Content-Sha256")
		checkPayload(r, payload, body)
	}
	var pairs []string
	for _, name := range slices.Sorted(maps.Keys(r.URL.Query())) {
		pairs = append(pairs, encode(name, false)+"="+encode(r.URL.Query().Get(name), false))
	}
	canonical := r.Method + "\n" + encode(path, true) + "\n" + strings.Join(pairs, "&") + "\n"
	for name := range r.Header {
		name = strings.ToLower(name)
		require(!strings.HasPrefix(name, "x-amz-") || slices.Contains(signed, name), awsError(http.StatusForbidden, "AccessDenied", name+" is not signed"))
	}
	for _, name := range signed {
		value := map[string]string{"host": r.Host}[name] + strings.Join(r.Header.Values(name), ",")
		canonical += name + ":" + strings.Join(strings.Fields(value), " ") + "\n"
	}
	canonical += "\n" + m[5] + "\n" + payload
	key := []byte("AWS4" + s.Secret)
	for _, part := range append(strings.Split(scope, "/"), "AWS4-HMAC-SHA256\n"+r.Header.Get("X-Amz-Date")+"\n"+scope+"\n"+hexHash([]byte(canonical))) {
		mac := hmac.New(sha256.New, key)
		mac.Write([]byte(part))
		key = mac.Sum(nil)
	}
	require(slices.Contains(signed, "host") && fmt.Sprintf("%x", key) == m[6], awsError(http.StatusForbidden, "SignatureDoesNotMatch", canonical))
	if action, arn := plainS3(r, path); service == "s3" && action != "" {
		require(s.Allows(action, arn), awsError(http.StatusForbidden, "AccessDenied", "no session policy allows "+action+" on "+arn))
	}
}

// plainS3 returns IAM's action and resource for S3's commonest requests, or nothing.
func plainS3(r *http.Request, path string) (action, arn string) {
	bucket, key, _ := strings.Cut(path[1:], "/")
	switch q := r.URL.Query(); {
	case key == "" && q.Has("list-type"):
		return "s3:ListBucket", "arn:aws:s3:::" + bucket
	case key == "" || len(q) > 0 && !q.Has("uploads") && !q.Has("partNumber"):
		return "", ""
	}
	return map[string]string{"GET": "s3:GetObject", "HEAD": "s3:GetObject", "PUT": "s3:PutObject", "POST": "s3:PutObject", "DELETE": "s3:DeleteObject"}[r.Method], "arn:aws:s3:::" + path[1:]
}

func checkPayload(r *http.Request, mode string, body []byte) {
	if mode != "STREAMING-UNSIGNED-PAYLOAD-TRAILER" {
		require(mode == "UNSIGNED-PAYLOAD" || mode == hexHash(body), awsError(http.StatusBadRequest, "XAmzContentSHA256Mismatch", ""))
		return
	}
	malformed := awsError(http.StatusBadRequest, "IncompleteBody", "")
	require(strings.Contains(r.Header.Get("Content-Encoding"), "aws-chunked") && r.Header.Get("X-Amz-Trailer") == "x-amz-checksum-crc32", malformed)
	sum, length := crc32.NewIEEE(), 0
	for size := 1; size > 0; length += size {
		line, rest, _ := bytes.Cut(body, []byte("\r\n"))
		n, err := strconv.ParseUint(string(line), 16, 31)
		require(err == nil && int(n) <= len(rest), malformed)
		size = int(n)
		sum.Write(rest[:size])
		body = bytes.TrimPrefix(rest[size:], []byte("\r\n"))
	}
	require(strconv.Itoa(length) == r.Header.Get("X-Amz-Decoded-Content-Length"), malformed)
	require(string(body) == "x-amz-checksum-crc32:"+base64.StdEncoding.EncodeToString(sum.Sum(nil))+"\r\n\r\n", awsError(http.StatusBadRequest, "BadDigest", ""))
}
