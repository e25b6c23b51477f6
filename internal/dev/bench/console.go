package main

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

const pageLoads = 11

// console times each page of the console, for the owner and for a member, whose first grant is oldest.
func (b *bench) console(oldest *api.Result) {
	held, withdraw := b.hold()
	defer withdraw()
	b.changeDraft()

	var agents []api.Agent
	check(b.connect(owner).Get(context.Background(), "/v1/agents", &agents))
	size := b.logSize()
	fmt.Printf("%d agents and %d entries; the median and the slowest of %d loads\n\n", len(agents), size, pageLoads)

	browsers := []*browser{b.enter(owner), b.enter(member)}
	fmt.Printf("%-56s %25s %25s\n", "", "as the owner", "as a member")
	for _, p := range pages(held, oldest, size) {
		p.report(browsers)
	}
	fmt.Println("\nthe draft's replay, which its page loads separately:")
	page{path: "/console/policy/replay", refusal: http.StatusForbidden}.report(browsers)
}

// A page is an address in the console.
type page struct {
	path string
	// refusal is the status that the member gets, if the page is not for them.
	refusal int
}

// pages lists what to load. The held request and the oldest grant are the member's, so that both people may see them.
func pages(held api.Approval, oldest *api.Result, size int64) (all []page) {
	for _, path := range []string{
		"",
		"approvals",
		"approvals/" + held.ID,
		"agents",
		"agents?page=2",
		"agents?q=" + agentName(0),
		"agents?q=nothing",
		"agents?state=running",
		"agents/" + agentName(0),
		"agents/" + heldAgent,
		"policy",
		"log",
		"log?agent=" + loadAgent,
		"log?agent=" + agentName(0), // its only entries are among the first
		"log?person=" + member,
		"log?tool=api",
		"log?tool=nothing",
		"log?outcome=denied", // there is none
		"log?type=" + entry.AgentEnrolled,
		fmt.Sprint("log?before=", size/2),
		fmt.Sprint("log?before=", size/100),
		fmt.Sprint("log?tool=nothing&before=", size/2),
		fmt.Sprint("log/", oldest.Entry),
		fmt.Sprint("log/", held.Entry),
		"keys",
	} {
		all = append(all, page{path: "/console/" + path})
	}
	return append(all, page{path: "/console/policy/change", refusal: http.StatusForbidden})
}

func (p page) report(browsers []*browser) {
	row := fmt.Sprintf("%-56s", p.path)
	for _, br := range browsers {
		want, note := http.StatusOK, ""
		if br.person == member && p.refusal != 0 {
			want, note = p.refusal, fmt.Sprintf(" (status %d)", p.refusal)
		}
		var times []time.Duration
		for range pageLoads {
			times = append(times, br.load(p.path, want))
		}
		row += fmt.Sprintf(" %9.1f ms %9.1f ms%s", median(times).Seconds()*1000, slices.Max(times).Seconds()*1000, note)
	}
	fmt.Println(row)
}

// A browser is one person's session.
type browser struct {
	person, origin string
	client         *http.Client
}

// enter redeems a link as the page behind it would.
func (b *bench) enter(person string) *browser {
	link := must(url.Parse(b.output("console", "--no-browser", "--ssh-key", b.key(person))))
	br := &browser{person: person, origin: link.Scheme + "://" + link.Host, client: &http.Client{
		Jar: must(cookiejar.New(nil)),
		// Or the time of another page could pass for that of the one asked for.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
	req := must(http.NewRequest(http.MethodPost, br.origin+link.Path, strings.NewReader(url.Values{"secret": {link.Fragment}}.Encode())))
	req.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	req.Header.Set("Origin", br.origin)
	resp := must(br.client.Do(req)) //nolint:bodyclose // it cannot see through must
	defer resp.Body.Close()
	if resp.StatusCode >= http.StatusBadRequest || len(resp.Cookies()) == 0 {
		panic(fmt.Sprintf("the link of %s gave no session: %s", person, resp.Status))
	}
	return br
}

// load returns the time until the last byte of a page.
func (br *browser) load(path string, want int) time.Duration {
	start := time.Now()
	resp := must(br.client.Get(br.origin + path)) //nolint:bodyclose // it cannot see through must
	defer resp.Body.Close()
	body := must(io.ReadAll(resp.Body))
	elapsed := time.Since(start)
	if resp.StatusCode != want {
		panic(fmt.Sprintf("%s as %s: status %d, not %d\n%.2000s", path, br.person, resp.StatusCode, want, body))
	}
	return elapsed
}
