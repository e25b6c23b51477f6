package console

import (
	"bytes"
	"encoding/json"
	"fmt"
	"html/template"
	"net/http"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/behalf-iam/behalf/internal/authority"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/identity/signoff"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/log/story"
	"github.com/behalf-iam/behalf/internal/policy"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

func parsePages() map[string]*template.Template {
	layout := template.Must(template.New("layout.html").Funcs(template.FuncMap{
		"join": strings.Join, "short": text.Short, "clip": text.Clip, "quote": text.Quote, "duration": text.Duration, "summary": story.Summary,
		"count": func(n int, one, many string) string {
			return humanize.Comma(int64(n)) + " " + map[bool]string{true: one, false: many}[n == 1]
		},
		"number": func(n any) string { return humanize.Comma(reflect.ValueOf(n).Int()) },
		"stamp":  func(t time.Time) string { return t.UTC().Format(time.DateTime) },
		"tone":   tone, "indent": indent, "lines": func(s string) []string { return strings.Split(strings.TrimSuffix(s, "\n"), "\n") },
		"list": func(v ...any) []any { return v },
	}).ParseFS(files, "pages/layout.html", "pages/parts.html"))
	pages := map[string]*template.Template{}
	names, _ := files.ReadDir("pages") // it is embedded
	for _, name := range names {
		pages[strings.TrimSuffix(name.Name(), ".html")] = template.Must(template.Must(layout.Clone()).ParseFS(files, "pages/"+name.Name()))
	}
	return pages
}

// tone returns the class for a state, or for an entry's type.
func tone(word string) string {
	switch word[strings.LastIndexByte(word, '.')+1:] {
	case "running", "allowed", "given", "attested", "hardware_key":
		return "good"
	case "lapsed", "held", "raised", "escalated", "alert", "approval":
		return "warn"
	case "revoked", "denied", "refused", "revoke":
		return "bad"
	}
	return "plain"
}

// indent lays JSON out. It changes white space only, so that what is shown is what would be sent.
func indent(body []byte) string {
	var out bytes.Buffer
	// Deep nesting would take space by its square.
	if bytes.Count(body, []byte("["))+bytes.Count(body, []byte("{")) > 256 || len(body) > 64<<10 || json.Indent(&out, body, "", "  ") != nil {
		return string(body)
	}
	return out.String()
}

// A view is what each page is given.
type view struct {
	Title, Section, Here string
	Now                  time.Time
	Data                 any
	Policy               *policy.Version
	// Person is nil on the pages before signing in.
	Person  *signoff.Person
	Owner   bool
	SeesAll bool
	// Waiting are the approvals that they may see.
	Waiting []api.Approval
	// Ways are those in which they can sign here, the best first.
	Ways []string
	// Done is the entry that they have just signed.
	Done *entry.Entry
}

// Ago says how long before or after now something is.
func (v *view) Ago(t time.Time) string {
	if t.IsZero() {
		return "never"
	} else if d := v.Now.Sub(t); d >= 0 {
		return roughly(d) + " ago"
	}
	return "in " + v.Left(t)
}

// Left returns the time until t.
func (v *view) Left(t time.Time) string { return roughly(max(t.Sub(v.Now), 0)) }

func roughly(d time.Duration) string {
	switch {
	case d >= 48*time.Hour:
		return fmt.Sprint(int(d.Hours()/24), " days")
	case d >= 10*time.Minute:
		d = d.Truncate(time.Minute)
	}
	return text.Duration(d)
}

func (c *console) show(v *visit, page, title string, data any) error {
	c.render(v, http.StatusOK, page, title, data)
	return nil
}

func (c *console) render(v *visit, status int, page, title string, data any) {
	section, _, _ := strings.Cut(strings.TrimPrefix(v.URL.Path, Path), "/")
	w := &view{Title: title, Section: section, Here: v.URL.RequestURI(), Now: v.now, Data: data, Policy: c.Authority.Policy()}
	if v.who != nil {
		c.personalise(w, v)
	}
	var out strings.Builder
	if err := c.pages[page].Execute(&out, w); err != nil {
		c.problem(err).Write(v.w)
		return
	}
	v.w.Header().Set("Content-Type", "text/html; charset=utf-8")
	v.w.WriteHeader(status)
	// The template has made agents' words harmless to the browser. This keeps them from deceiving the reader, with
	// characters that are invisible or that reorder a line. Doing it here leaves no field to forget.
	var safe bytes.Buffer
	escape := map[bool]func(string) string{true: text.Reveal, false: text.Escape}[section == "approvals"]
	for line := range strings.SplitSeq(out.String(), "\n") {
		safe.WriteString(escape(line) + "\n")
	}
	_, _ = safe.WriteTo(v.w) // the browser may be gone
}

func (c *console) personalise(w *view, v *visit) {
	person := v.who.Person()
	w.Person, w.Owner, w.SeesAll, w.Waiting = person, w.Policy.IsOwner(person), authority.SeesAll(v.who), c.Authority.Waiting(v.who)
	if len(c.passkeys(v)) > 0 {
		w.Ways = []string{"passkey"}
	}
	if w.Policy.IdP != nil && (person.Subject != "" || person.Email != "" || len(person.Groups) > 0) {
		// The roles of groups count only in a login, which shows them.
		if w.Ways = append(w.Ways, "login"); len(person.Groups) > 0 {
			slices.Reverse(w.Ways)
		}
	}
	if index, err := strconv.ParseInt(v.URL.Query().Get("done"), 10, 64); err == nil {
		if e, err := c.Authority.Entry(v.Context(), v.who, index); err == nil && e.SignOff != nil && v.now.Sub(e.Time) < time.Minute {
			w.Done = e
		}
	}
}
