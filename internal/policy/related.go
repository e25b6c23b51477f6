package policy

import (
	"cmp"
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/base/text"
)

// This file says which relations a request needs. They are looked up in the policy's
// own tuples, or in a remote store.

const maxAnswers = 256

// An Edge is a relation that is asked about.
type Edge struct {
	User     string `json:"user"`
	Relation string `json:"relation"`
	Object   string `json:"object"`
}

// An Answer is what a remote store said of an Edge.
type Answer struct {
	Edge
	Allowed bool `json:"allowed"`
}

// An AskFunc asks the remote store. roles are the edges that hold for this question alone.
type AskFunc func(e Edge, roles []Edge) (bool, error)

// A RemoteStore is a store of relations at an OpenFGA or Okta FGA server.
type RemoteStore struct {
	URL *url.URL
	CA
	Store, Model string
	Credential   Credential
	// Cache is for how long an answer is used again.
	Cache time.Duration
}

// Destination is where the store's secret is pinned.
func (s *RemoteStore) Destination() string {
	where := "the relations at " + s.URL.String() + s.words()
	if s.Credential.TokenURL != nil {
		where += " by way of " + s.Credential.TokenURL.String()
	}
	return where
}

func readRemoteStore(n node) (store *RemoteStore, sendRoles bool) {
	const (
		ulid    = `[0-9A-HJKMNP-TV-Z]{26}`
		example = "01JBX0Q8Z3V7W5T2K9M4N6R8SD"
	)
	f := n.fields("url", "ca", "store", "model", "credential", "roles", "cache")
	store = &RemoteStore{
		URL:   cmp.Or(secureURL(f.need("url")), new(url.URL)),
		CA:    readCA(f.filled("ca")),
		Store: f.need("store").like(ulid, example),
		Model: f.filled("model").like(ulid, example),
		Cache: f.filled("cache").duration(0, MaxRecheck),
	}
	if credential := f.filled("credential"); credential.present() {
		store.Credential = readCredential(credential, "")
		if store.Credential.Form != Bearer && store.Credential.Form != OAuth {
			credential.fail("a store takes a secret, as a bearer token or with a token_url")
		}
	}
	return store, f.filled("roles").bool()
}

// An objectRule says which object some of a tool's resources belong to.
type objectRule struct {
	match  *regexp.Regexp
	object string // with ${name} for a segment; empty if the resources need no object
	// person and agent give the relation that each needs, by action or "*".
	// If agent is nil, the agent needs no relation.
	person, agent map[string]string
}

func readObjectRules(n node, p *Policy) map[string][]objectRule {
	rules := map[string][]objectRule{}
	for _, item := range n.items() {
		item.key = "a rule of objects"
		f := item.fields("tool", "match", "object", "person", "agent")
		tool := f.need("tool").name()
		if p.Tools.Named(tool) == nil {
			f.get("tool").fail("%s has no tool %q: %s", ToolsFile, tool, text.Suggest(tool, p.Tools.Names()))
		}
		rules[tool] = append(rules[tool], readObjectRule(f))
	}
	return rules
}

func readObjectRule(f fields) objectRule {
	relations := func(n node) map[string]string {
		byAction := map[string]string{}
		for _, n := range n.entries() {
			byAction[n.key] = n.name()
			if n.key != "*" && !scope.IsAction(n.key) {
				n.fail("an action is %s, or \"*\" for all others", scope.ActionRule)
			}
		}
		return byAction
	}

	variable := regexp.MustCompile(`\\?\{([a-z_]+)\\?\}`)
	match := f.need("match")
	object := f.filled("object")
	pattern := strings.NewReplacer(`\*\*`, `.*`, `\*`, `[^/]*`).Replace(regexp.QuoteMeta(match.words()))
	// What is left of the pattern is quoted, so it compiles.
	rule := objectRule{match: regexp.MustCompile("(?s)^" + variable.ReplaceAllString(pattern, `(?P<$1>[^/]+)`) + "$")}
	if !object.present() {
		f.without("there is no object", "person", "agent")
		return rule
	}

	rule.object = variable.ReplaceAllString(object.like(`[\w-]+:[\w{}./@-]+`, `"document:{id}"`), `$${$1}`)
	for _, used := range variable.FindAllStringSubmatch(object.string(), -1) {
		if !slices.Contains(rule.match.SubexpNames(), used[1]) {
			object.fail("match has no {%s}", used[1])
		}
	}
	rule.person = relations(f.need("person"))
	if f.filled("agent").present() {
		rule.agent = relations(f.get("agent"))
	}
	return rule
}

func noRelation(format string, a ...any) *problem.Problem {
	return problem.New(problem.NoRelation, format, a...).
		Try("an owner can add it to %s, or to the store that it names", RelationsFile)
}

// edges returns the edges that a request needs. A tool with rules of objects takes no resource that
// the rules leave out, since that could be another spelling of a resource that they guard.
func (rel *relations) edges(in *Input) ([]Edge, *problem.Problem) {
	person, agent := "person:"+in.Person, "agent:"+in.Agent
	edges := []Edge{{person, "user", "tool:" + in.Tool}, {agent, "actor", "tool:" + in.Tool}}
	rules := rel.objects[in.Tool]
	for _, rule := range rules {
		found := rule.match.FindStringSubmatchIndex(in.Resource)
		if found == nil {
			continue
		}
		if rule.object == "" {
			return edges, nil
		}
		object := string(rule.match.ExpandString(nil, rule.object, in.Resource, found))
		if len(object) > 256 || strings.Count(object, ":") != 1 || strings.ContainsAny(object, "#* ") {
			return nil, noRelation("%q cannot be the name of an object", text.Clip(object, 100))
		}
		for i, byAction := range []map[string]string{rule.person, rule.agent} {
			if relation := cmp.Or(byAction[in.Action], byAction["*"]); relation != "" {
				edges = append(edges, Edge{edges[i].User, relation, object})
			} else if byAction != nil {
				return nil, noRelation("no relation to %s allows the action %s", object, in.Action)
			}
		}
		return edges, nil
	}
	if len(rules) > 0 {
		return nil, noRelation("no rule of objects matches this resource of %s", in.Tool)
	}
	return edges, nil
}

// check requires each of a request's edges. It adds to v what a remote store answers.
func (rel *relations) check(in *Input, ask AskFunc, v *Verdict) *problem.Problem {
	if rel == nil {
		return nil
	}
	edges, denial := rel.edges(in)
	for _, e := range edges {
		// Roles come with the question, because a group can give them to someone whom no file names.
		var roles []Edge
		if rel.hasRoles && strings.HasPrefix(e.User, "person:") {
			for _, role := range in.Roles {
				roles = append(roles, Edge{e.User, "member", "role:" + role})
			}
		}
		related, err := rel.lookUp(e, roles, ask, v)
		switch {
		case err != nil && rel.embedded == nil:
			return problem.New(problem.Unavailable, "the store of relations gave no answer: %v", err).
				Try("an owner should check it, and %s", RelationsFile)
		case err != nil:
			return problem.New(problem.Unavailable, "the relations could not be evaluated: %v", err).
				Try("ask an owner to check %s", RelationsFile)
		case !related:
			return noRelation("%s lacks the relation %q to the %s",
				strings.Replace(e.User, ":", " ", 1), e.Relation, strings.Replace(e.Object, ":", " ", 1))
		}
	}
	return denial
}

func (rel *relations) lookUp(e Edge, roles []Edge, ask AskFunc, v *Verdict) (bool, error) {
	if rel.embedded != nil {
		return rel.embedded.Related(e, roles)
	}
	if slices.Contains(v.Answers, Answer{e, true}) {
		return true, nil
	}
	if len(v.Answers) >= maxAnswers {
		return false, fmt.Errorf("one request may ask it %d questions", maxAnswers)
	}
	related, err := ask(e, roles)
	if err == nil {
		v.Answers = append(v.Answers, Answer{e, related})
	}
	return related, err
}

// Question returns a key that is the same for the same question.
func Question(e Edge, roles []Edge) string {
	key := e.User + " " + e.Relation + " " + e.Object
	for _, role := range roles {
		key += " " + role.Object
	}
	return key
}
