package aws_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/dev/need"
	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/wire/aws"
)

func read(service, request, body string, headers ...string) (*aws.Call, *problem.Problem) {
	method, target, _ := strings.Cut(request, " ")
	path, query, _ := strings.Cut(target, "?")
	return aws.Endpoints(service, "eu-west-1")[0].Read(&aws.Request{Method: method, RawPath: path, RawQuery: query, Header: NewRequest("GET", "/", nil, headers...).Header,
		Body: func() ([]byte, *problem.Problem) { return []byte(body), nil }})
}

func describe(c *aws.Call, refusal *problem.Problem) string {
	if refusal != nil {
		return string(refusal.Code)
	}
	return strings.Trim(fmt.Sprint(c.Parts), "[{ }]")
}

func TestS3(t *testing.T) {
	for request, want := range map[string]string{
		"GET /":                                         "s3:ListAllMyBuckets",
		"GET /logs/t/09%3A30.log":                       "s3:GetObject logs/t/09:30.log",
		"HEAD /logs/a+b%20c":                            "s3:GetObject logs/a+b c",
		"GET /logs//x//../y%252F":                       "s3:GetObject logs//x//../y%2F",
		"GET /logs/a?versionId=1&x-id=GetObject":        "s3:GetObjectVersion logs/a",
		"GET /logs/a?X-Amz-Signature=1&X-Amz-Expires=9": "s3:GetObject logs/a",
		"GET /logs/?list-type=2&prefix=2026%2F":         "s3:ListBucket logs/2026/",
		"POST /logs/a?uploads":                          "s3:PutObject logs/a",
		"PUT /logs/a?uploadId=1&partNumber=2":           "s3:PutObject logs/a",
		"DELETE /logs/a?uploadId=1":                     "s3:AbortMultipartUpload logs/a",
		"PUT /logs/a?acl":                               "s3:PutObjectAcl logs/a",
		"GET /logs?session":                             "constraint",
		"PUT /logs?policy":                              "bad_request",
		"PUT /logs/a?ACL":                               "bad_request",
		"PUT /logs/a?acl&tagging":                       "bad_request",
		"PUT /logs/a?x-amz-copy-source=other/b":         "bad_request",
		"GET /logs?prefix=a&prefix=b":                   "bad_request",
		"GET /logs/a?x;acl":                             "bad_request",
		"POST /logs":                                    "bad_request",
		"GET /logs%2Fa/b":                               "bad_request",
		"GET /../logs/a":                                "bad_request",
		"GET //logs/a":                                  "bad_request",
		"GET /logs-abc-s3alias/a":                       "bad_request",
		"GET /logs/a%0A":                                "bad_request",
	} {
		if got := describe(read("s3", request, "")); got != want {
			t.Errorf("%s is %s, want %s", request, got, want)
		}
	}
	for headers, want := range map[string]string{
		"X-Amz-Copy-Source: other%2Fb%20c?versionId=7":                   "s3:PutObject logs/a} {s3:GetObjectVersion other/b c",
		"X-Amz-Grant-Read: all|X-Amz-Acl: private":                       "s3:PutObject logs/a} {s3:PutObjectAcl logs/a",
		"X-Amz-Copy-Source: logs/a|X-Amz-Copy-Source: other/b":           "bad_request",
		"X-Amz-Copy-Source: arn:aws:s3:eu-west-1:1:accesspoint/a/b":      "bad_request",
		"X-Amz-Copy-Source: logs/a?versionId=1&other":                    "bad_request",
		"X-Amz-Rename-Source: logs/b":                                    "bad_request",
		"X-Amz-Content-Sha256: STREAMING-AWS4-ECDSA-P256-SHA256-PAYLOAD": "bad_request",
	} {
		if got := describe(read("s3", "PUT /logs/a", "", strings.Split(headers, "|")...)); got != want {
			t.Errorf("with %s it is %s, want %s", headers, got, want)
		}
	}
	for objects, want := range map[string]string{
		"<Object><Key> a&amp;</Key><VersionId>1</VersionId></Object><Quiet>true</Quiet>": "s3:DeleteObjectVersion logs/ a&",
		"<Object><Key>a</Key><Key>b</Key></Object>":                                      "bad_request",
		"<Object><Key>a<!-- -->b</Key></Object>":                                         "bad_request",
		"<Object><Key>a<?x?>b</Key></Object>":                                            "bad_request",
		"<Object><key>b</key><Key>a</Key></Object>":                                      "bad_request",
		"<Object/>": "bad_request",
		strings.Repeat("<Object><Key>a</Key></Object>", 1001): "bad_request",
	} {
		if got := describe(read("s3", "POST /logs?delete", `<?xml version="1.0"?><Delete xmlns="x">`+objects+"</Delete>")); got != want {
			t.Errorf("deleting %.80s is %s, want %s", objects, got, want)
		}
	}
}

func TestTheJSONAndQueryProtocols(t *testing.T) {
	const form, jsonType = "Content-Type: application/x-www-form-urlencoded; charset=utf-8", "Content-Type: application/x-amz-json-1.1"
	for _, c := range [][]string{
		{"sqs:SendMessage", "sqs", "POST /", "Action=SendMessage&Version=1", form},
		{"sqs:ListQueues", "sqs", "GET /?Action=ListQueues", ""},
		{"ssm:GetParameter", "ssm", "POST /", `{"WithDecryption": false}`, jsonType, "X-Amz-Target: AmazonSSM.GetParameter"},
		{"constraint", "ssm", "POST /", `{"withDecryptio\u006e": true}`, jsonType, "X-Amz-Target: AmazonSSM.GetParameter"},
		{"constraint", "iam", "POST /", "Action=CreateAccesskey", form},
		{"constraint", "sts", "POST /", "Action=SomethingNew", form},
		{"bad_request", "sqs", "POST /?Action=PurgeQueue", "Action=SendMessage", form},
		{"bad_request", "sqs", "POST /", "Action=SendMessage&action=PurgeQueue", form},
		{"bad_request", "sqs", "POST /", "Action=SendMessage;Action=PurgeQueue", form},
		{"bad_request", "sqs", "POST /", "Action=PurgeQueue", jsonType, "X-Amz-Target: AmazonSQS.SendMessage"},
		{"bad_request", "sqs", "POST /", "{}", form, "X-Amz-Target: AmazonSQS.SendMessage"},
		{"bad_request", "sns", "POST /", "{}", jsonType, "X-Amz-Target: .Publish"},
		{"bad_request", "kms", "POST /", "{}", jsonType, "X-Amz-Target: TrentService.x.Decrypt"},
		{"bad_request", "kms", "POST /", "Action=Decrypt", form},
		{"bad_request", "cloudwatch", "POST /service/GraniteServiceVersion20100801/operation/PutMetricData", ""},
	} {
		if got := describe(read(c[1], c[2], c[3], c[4:]...)); got != c[0] {
			t.Errorf("%q is %s", c, got)
		}
	}
}

// botocore's models are AWS's own account of its services.
func TestTheServicesAreAsBotocoreHasThem(t *testing.T) {
	const script = `import botocore.session, json, sys
def fields(shape, depth=0):
    for name, member in getattr(shape, "members", {}).items() if depth < 3 else ():
        yield name
        yield from fields(getattr(member, "member", member), depth + 1)
secret = {"SecretAccessKey", "SecretString", "KeyMaterial", "authorizationToken", "ServicePassword", "tokenValue", "WebIdentityToken"}
for name in sys.argv[1:]:
    m = botocore.session.get_session().get_service_model({"states": "stepfunctions"}.get(name, name))
    print(json.dumps(dict(Endpoint=m.endpoint_prefix, Signing=m.signing_name, Target=m.metadata.get("targetPrefix", ""),
        Reveals=" ".join(o for o in m.operation_names if secret & set(fields(m.operation_model(o).output_shape))))))`
	names := slices.DeleteFunc(aws.Names(), func(name string) bool { return name == aws.S3 })
	models := json.NewDecoder(bytes.NewReader(Must(exec.Command(need.Tool(t, "python3"), append([]string{"-c", script}, names...)...).Output())))
	for _, name := range names {
		var want aws.Service
		Check(models.Decode(&want))
		got := aws.Endpoints(name, "eu-west-1")[0].Service
		if got.Endpoint != want.Endpoint || got.Signing != want.Signing || got.Target != want.Target {
			t.Errorf("got %+v, want %+v", got, want)
		}
		for operation := range strings.FieldsSeq(want.Reveals) {
			byJSON := describe(read(name, "POST /", "{}", "Content-Type: application/x-amz-json-1.1", "X-Amz-Target: "+got.Target+"."+operation))
			if byJSON != "constraint" && describe(read(name, "GET /?Action="+operation, "")) != "constraint" {
				t.Errorf("%s:%s is not refused", name, operation)
			}
		}
	}
}

func TestSessionPolicy(t *testing.T) {
	got, _ := aws.SessionPolicy(Scopes("aws:s3:ListBucket logs/2026/**", "aws:s3:Get* logs/é?${x}/*", "aws:sqs:Send*"))
	if want := `{"Statement":[{"Effect":"Allow","Action":["s3:Get*","s3:ListBucket"],"Resource":["arn:aws:s3:::logs"]},` +
		`{"Effect":"Allow","Action":["s3:Get*"],"Resource":["arn:aws:s3:::logs/\u00e9${?}${$}{x}/*"]},{"Effect":"Allow","Action":["sqs:Send*"],"Resource":["*"]},` +
		`{"Effect":"Allow","Action":["kms:Decrypt","kms:GenerateDataKey"],"Resource":["*"],"Condition":{"StringLike":{"kms:ViaService":"s3.*.amazonaws.com"}}}],"Version":"2012-10-17"}`; got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}

// What is forwarded for a request must read as that request did.
func FuzzS3(f *testing.F) {
	f.Add("PUT /logs/a+b%20c//..?uploadId=a%2Bb&partNumber=1", "/other/x%2By?versionId=1", "")
	f.Add("POST /logs/?delete", "", "<Delete><Object><Key>a</Key></Object></Delete>")
	f.Fuzz(func(t *testing.T, request, source, body string) {
		header := func(source string) []string { return []string{"X-Amz-Copy-Source: " + source}[:min(len(source), 1)] }
		c, refusal := read("s3", request, body, header(source)...)
		if refusal != nil {
			return
		}
		method, _, _ := strings.Cut(request, " ")
		path := strings.TrimPrefix(c.Bucket+"/"+c.Key, "/")
		if again := describe(read("s3", method+" /"+aws.Escape(path)+"?"+c.RawQuery(), body, header(c.CopySource)...)); again != describe(c, nil) {
			t.Errorf("it was %s, and is sent as %s", describe(c, nil), again)
		}
	})
}
