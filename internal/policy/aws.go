package policy

import (
	"cmp"
	"net/url"
	"slices"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/wire/aws"
)

func awsKeys() []string { return []string{"regions", "services"} }

// addAWS adds a tool of the kind aws at the hosts of its services, and returns the tool at the first host.
func (ts *Tools) addAWS(f fields, t Tool) *Tool {
	f.without("its hosts follow from its regions and services",
		"host", "also", "routes", "openapi", "encoded_slashes", "cookies")
	f.need("credential")

	var first *Tool
	for _, item := range f.need("regions").items() {
		region := item.like(`[a-z]{2}-[a-z]+-\d{1,2}`, "eu-west-1")
		t.Region = cmp.Or(t.Region, region)
		for _, service := range f.need("services").items() {
			for _, endpoint := range aws.Endpoints(service.oneOf(aws.Names()...), region) {
				t.AWS = endpoint
				if other := ts.byHost[t.AWS.Host]; other == nil || other.Name != t.Name {
					first = cmp.Or(first, ts.addHost(f, t))
				}
			}
		}
	}
	if first == nil {
		f.fail("%s needs a region and a service, as in regions: [eu-west-1] and services: [s3]", t.Name)
		return &t
	}
	return first
}

// completeAWS checks the credential of a tool, and gives a role its default way to STS.
func (t *Tool) completeAWS(credential node) {
	c := &t.Credential
	if (t.Kind == AWS) != (c.Form == AWSRole) {
		credential.fail("a tool of the kind aws has a role for its credential, and no other tool has")
	} else if c.Form == AWSRole && c.TokenURL == nil {
		c.TokenURL = &url.URL{Scheme: "https", Host: "sts." + t.Region + ".amazonaws.com", Path: "/"}
	}
}

// Sayable refuses scopes that are too many for a session policy, before they are granted.
func (p *Policy) Sayable(scopes scope.Set) *problem.Problem {
	for _, t := range p.Tools.All {
		if t.Kind != AWS {
			continue
		}
		ofTool := slices.DeleteFunc(slices.Clone(scopes), func(s scope.Scope) bool { return s.Tool() != t.Name })
		if _, refusal := aws.SessionPolicy(ofTool); refusal != nil {
			return refusal
		}
	}
	return nil
}
