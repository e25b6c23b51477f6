package aws

import (
	"fmt"
	"slices"
	"strings"
	"unicode/utf16"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/scope"
)

// maxSessionPolicy is STS's limit, in characters.
const maxSessionPolicy = 2048

type statement struct {
	Effect    string
	Action    []string
	Resource  []string
	Condition any `json:",omitzero"`
}

// SessionPolicy returns the IAM policy that allows what some scopes of one tool allow. That policy is a
// second line behind the gateway, and a little wider: IAM's * crosses slashes, and a listing
// is not held to a prefix.
func SessionPolicy(scopes scope.Set) (string, *problem.Problem) {
	var statements []statement
	allow := func(action, resource string) {
		for i := range statements {
			if s := &statements[i]; s.Resource[0] == resource {
				s.Action = slices.Compact(slices.Sorted(slices.Values(append(s.Action, action))))
				return
			}
		}
		statements = append(statements, statement{
			Effect:   "Allow",
			Action:   []string{action},
			Resource: []string{resource},
		})
	}

	usesS3 := false
	for _, s := range scopes {
		action := strings.ReplaceAll(s.Action().String(), "**", "*")
		pattern := s.Resource().String()
		if service, _, _ := strings.Cut(action, ":"); strings.Contains(service, "*") {
			action = "*" // IAM has no patterns for the service
		}
		covers := func(o operation) bool { return s.MatchAction(s.Tool(), "s3:"+o.action) }
		usesS3 = usesS3 || slices.ContainsFunc(objectOperations(), covers)
		if pattern == "**" {
			allow(action, "*")
			continue
		}

		arn := "arn:aws:s3:::" + strings.NewReplacer("**", "*", "?", "${?}", "$", "${$}").Replace(pattern)
		coversBucket := slices.ContainsFunc(bucketOperations(), covers)
		if coversBucket {
			bucket, _, _ := strings.Cut(arn, "/")
			allow(action, bucket)
		}
		if !s.Action().Literal() || !coversBucket {
			allow(action, arn)
		}
	}
	if usesS3 { // or no object under a key of KMS could be read or written
		statements = append(statements, statement{
			Effect:    "Allow",
			Action:    []string{"kms:Decrypt", "kms:GenerateDataKey"},
			Resource:  []string{"*"},
			Condition: map[string]any{"StringLike": map[string]string{"kms:ViaService": "s3.*.amazonaws.com"}},
		})
	}

	encoded, _ := codec.Marshal(map[string]any{"Version": "2012-10-17", "Statement": statements}) // a scope is UTF-8
	policy := ascii(string(encoded))
	if len(policy) > maxSessionPolicy {
		return "", problem.New(problem.TooLarge,
			"the grant takes %d characters to say to AWS, whose limit is %d", len(policy), maxSessionPolicy).
			Try("grant fewer scopes, and wider ones")
	}
	return policy, nil
}

// ascii escapes what STS would refuse in a policy's JSON.
func ascii(s string) string {
	var b strings.Builder
	for _, unit := range utf16.Encode([]rune(s)) {
		if unit < 0x7f {
			b.WriteByte(byte(unit))
		} else {
			fmt.Fprintf(&b, `\u%04x`, unit)
		}
	}
	return b.String()
}

// CheckScope refuses a scope that no request to AWS could lie in.
func CheckScope(s scope.Scope) *problem.Problem {
	action := s.Action().String()
	pattern := s.Resource().String()
	service, _, named := strings.Cut(action, ":")
	nothing := func(why string) *problem.Problem {
		return problem.New(problem.BadRequest, "the scope %q can match nothing: %s", s, why)
	}
	// These operations of S3 have other names in IAM.
	notActions := strings.Fields("ListObjects ListObjectsV2 HeadObject CopyObject UploadPart DeleteObjects")

	switch {
	case strings.Contains(service, "*"):
	case !named || !slices.Contains(Names(), service):
		return nothing("an action of AWS starts with its service").
			Try("write it as in '%s:s3:GetObject BUCKET/**'", s.Tool())
	case service != S3 && pattern != "**":
		return nothing("only S3 has resources here").Try("leave the pattern out, and narrow the role's own policy")
	case slices.Contains(notActions, strings.TrimPrefix(action, "s3:")):
		return nothing("actions have IAM's names").
			Try("use those of s3:GetObject, s3:PutObject, s3:DeleteObject and s3:ListBucket that it needs")
	}

	otherNotation := strings.HasPrefix(pattern, "/") ||
		strings.HasPrefix(pattern, "s3://") ||
		strings.HasPrefix(pattern, "arn:")
	lacksKey := !strings.Contains(pattern, "/") && !strings.Contains(pattern, "**")
	if pattern != "**" && (otherNotation || lacksKey) {
		return nothing("a resource of S3 is BUCKET/KEY").Try("write the pattern as in logs/** or logs/2026/**")
	}
	return nil
}
