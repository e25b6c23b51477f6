package problem

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"path"
	"strconv"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/text"
)

// This file gives a refusal the form that its client prints. A model reads only what its
// programs print, and these programs would otherwise print a status and no more.

// Answer sends p as the reply to an agent's request.
func (p *Problem) Answer(w http.ResponseWriter, r *http.Request) {
	client, _, _ := strings.Cut(r.UserAgent(), "/")
	switch {
	case r.Method == http.MethodConnect:
		p.Write(w)
	case client == "git":
		p.answerGit(w, r)
	case client == "pip":
		p.answerPip(w, r)
	case client == "git-lfs" || strings.HasPrefix(client, "GitHub CLI") || client == "go-gh" || client == "glab":
		p.writeWith(w, "message")
	case client == "npm" || client == "pnpm" || client == "yarn":
		p.writeWith(w, "error")
	default:
		p.Write(w)
	}
}

// Words returns all of p, as one line.
func (p *Problem) Words() string {
	verb := "denied this"
	if p.Code == UpstreamFailed {
		verb = "got no answer"
	}
	return text.Escape(strings.TrimSuffix(fmt.Sprintf("behalf %s (%s): %s; %s", verb, p.Code, p.Detail, p.Hint), "; "))
}

// writeWith adds the words to the usual fields, under the name that a client looks for.
func (p *Problem) writeWith(w http.ResponseWriter, name string) {
	usual, _ := codec.Marshal(p) // New and Try leave only valid UTF-8
	more, _ := codec.Marshal(map[string]string{name: p.Words()})
	p.send(w, p.Status, ContentType, fmt.Appendf(nil, "%s,%s\n", usual[:len(usual)-1], more[1:]))
}

// answerGit uses plain text, which git shows if it is the first answer of a fetch or a push.
// Of a later answer, git shows only an error in its own protocol, which needs the status 200.
func (p *Problem) answerGit(w http.ResponseWriter, r *http.Request) {
	service := path.Base(r.URL.Path)
	prefix := map[string]string{"git-upload-pack": "ERR ", "git-receive-pack": "\x03"}[service]
	if r.Method != http.MethodPost || prefix == "" {
		p.send(w, p.Status, "text/plain; charset=utf-8", []byte(p.Words()+"\n"))
		return
	}
	line := prefix + text.Clip(p.Words(), maxWords) + "\n"
	drain(w, r)
	p.send(w, http.StatusOK, "application/x-"+service+"-result", fmt.Appendf(nil, "%04x%s", 4+len(line), line))
}

// drain reads a request that its client will finish sending before it reads the answer.
func drain(w http.ResponseWriter, r *http.Request) {
	const maxBytes, patience = 256 << 20, 30 * time.Second
	if http.NewResponseController(w).SetReadDeadline(time.Now().Add(patience)) == nil {
		_, _ = io.CopyN(io.Discard, r.Body, maxBytes) // past the limits, the client misses the words
	}
}

// answerPip uses the two things that pip prints: the type of an index page that it cannot read,
// provided that the status is no error, and the status line of a download that fails.
func (p *Problem) answerPip(w http.ResponseWriter, r *http.Request) {
	words := strconv.QuoteToASCII(text.Clip(p.Words(), 1024))
	body, _ := codec.Marshal(p) // as in writeWith
	if p.Code == Unavailable || p.Code == RateLimited {
		p.Write(w) // pip waits, and tries again
		return
	}
	if strings.Contains(r.Header.Get("Accept"), "text/html") {
		p.send(w, http.StatusMultipleChoices, ContentType+"; reason="+words, body)
		return
	}
	conn, _, err := http.NewResponseController(w).Hijack() // net/http has no other way to word a status
	if err != nil {
		p.Write(w)
		return
	}
	defer conn.Close()
	reply := http.Response{
		ProtoMajor:    1,
		ProtoMinor:    1,
		StatusCode:    p.Status,
		Status:        words[1 : len(words)-1],
		Close:         true,
		Request:       r,
		Header:        http.Header{"Content-Type": {ContentType}},
		ContentLength: int64(len(body)),
		Body:          io.NopCloser(bytes.NewReader(body)),
	}
	_ = reply.Write(conn) // pip may be gone
}
