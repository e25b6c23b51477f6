package cloud

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"path"
	"slices"
	"strings"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/text"
	"github.com/behalf-iam/behalf/internal/policy"
)

// A Step is a command of a cloud's own command line.
type Step struct {
	About   string   `json:"about"`
	Command []string `json:"command"`
}

// String returns the step for a shell.
func (s Step) String() string {
	line := "# " + s.About + "\n"
	for i, word := range s.Command {
		switch {
		case strings.HasPrefix(word, "--"):
			line += " \\\n  "
		case i > 0:
			line += " "
		}
		line += text.Quote(word)
	}
	return line + "\n"
}

// Setup returns what makes a cloud trust the leases for the tools that have its form.
func Setup(tools *policy.Tools, form policy.Form) (steps []Step, err error) {
	issuer, _ := url.Parse(tools.Issuer) // the policy has read it
	if issuer.Scheme != "https" || form == policy.AWSRole && issuer.Port() != "" {
		return nil, errors.New("a cloud trusts only an issuer with an https URL, and AWS only one without a port")
	}
	// Tools may share a role or a provider, whose trust must then name them all.
	shared := map[string][]*policy.Credential{}
	var order []string
	for _, tool := range tools.WithForm(form) {
		c := &tool.Credential
		key := cmp.Or(c.Role, c.Provider, c.ClientID)
		if shared[key] = append(shared[key], c); len(shared[key]) == 1 {
			order = append(order, key)
		}
	}
	setup := map[policy.Form]func(string, []*policy.Credential) []Step{policy.AWSRole: awsSteps, policy.GCP: googleSteps, policy.Azure: azureSteps}[form]
	for _, key := range order {
		for _, step := range setup(tools.Issuer, shared[key]) {
			if !slices.ContainsFunc(steps, func(s Step) bool { return slices.Equal(s.Command, step.Command) }) {
				steps = append(steps, step)
			}
		}
	}
	return steps, nil
}

func document(v any) string {
	b, _ := json.Marshal(v, json.Deterministic(true), jsontext.WithIndent("  ")) // it is made of maps and strings
	return string(b)
}

func distinct(all []*policy.Credential, of func(*policy.Credential) string) (values []string) {
	for _, c := range all {
		values = append(values, of(c))
	}
	return slices.Compact(slices.Sorted(slices.Values(values)))
}

func subject(c *policy.Credential) string { return c.Subject }

func awsSteps(issuer string, all []*policy.Credential) []Step {
	arn := strings.Split(all[0].Role, ":")
	account := arn[4]
	folder, name := path.Split(strings.TrimPrefix(arn[5], "role"))
	host, audiences := strings.TrimPrefix(issuer, "https://"), distinct(all, func(c *policy.Credential) string { return c.Audience })
	trust := document(map[string]any{"Version": "2012-10-17", "Statement": []any{map[string]any{
		"Effect": "Allow", "Principal": map[string]string{"Federated": "arn:aws:iam::" + account + ":oidc-provider/" + host},
		"Action":    []string{"sts:AssumeRoleWithWebIdentity", "sts:SetSourceIdentity", "sts:TagSession"},
		"Condition": map[string]any{"StringEquals": map[string][]string{host + ":aud": audiences, host + ":sub": distinct(all, subject)}},
	}}})
	return []Step{
		{"In account " + account + ", once: trust the issuer.", append([]string{"aws", "iam", "create-open-id-connect-provider", "--url", issuer, "--client-id-list"}, audiences...)},
		{"Make the role, and then attach the most that any agent may ever do. For a role that exists, use update-assume-role-policy.",
			[]string{"aws", "iam", "create-role", "--role-name", name, "--path", folder, "--assume-role-policy-document", trust}},
	}
}

func googleSteps(issuer string, all []*policy.Credential) []Step {
	parts := strings.Split(all[0].Provider, "/")
	project, pool, provider, pools := parts[1], parts[5], parts[7], []string{"gcloud", "iam", "workload-identity-pools"}
	subjects, _ := json.Marshal(distinct(all, subject)) // they are ASCII
	steps := []Step{
		{"Make the pool, once.", slices.Concat(pools, []string{"create", pool, "--project", project, "--location", "global"})},
		{"Trust the issuer. For a provider that exists, use update-oidc.", slices.Concat(pools, []string{"providers", "create-oidc", provider, "--project", project,
			"--location", "global", "--workload-identity-pool", pool, "--issuer-uri", issuer,
			"--attribute-mapping", "google.subject=assertion.sub,attribute.person=assertion.person,attribute.matrix=assertion.matrix,attribute.catalog=assertion.catalog",
			"--attribute-condition", "assertion.sub in " + string(subjects)})},
	}
	for _, c := range all {
		member := "principal://iam.googleapis.com/" + strings.Join(parts[:6], "/") + "/subject/" + c.Subject
		if c.ServiceAccount == "" {
			steps[1].About += " Then give roles to " + member
			continue
		}
		steps = append(steps, Step{"Let " + c.Subject + " act as its service account, which should have the most that any agent may ever do.",
			[]string{"gcloud", "iam", "service-accounts", "add-iam-policy-binding", c.ServiceAccount, "--role", "roles/iam.workloadIdentityUser", "--member", member}})
	}
	return steps
}

func azureSteps(issuer string, all []*policy.Credential) (steps []Step) {
	for _, subject := range distinct(all, subject) {
		steps = append(steps, Step{fmt.Sprintf("In tenant %s: trust %s, and then give the app the most that any agent may ever do. An app takes 20 of these.", all[0].Tenant, subject),
			[]string{"az", "ad", "app", "federated-credential", "create", "--id", all[0].ClientID, "--parameters", document(map[string]any{
				"name": "behalf-" + codec.Hash([]byte(issuer + subject))[:12], "issuer": issuer, "subject": subject, "audiences": []string{all[0].Audience}})}})
	}
	return steps
}
