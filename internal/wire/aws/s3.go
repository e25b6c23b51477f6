package aws

import (
	"bytes"
	"cmp"
	"encoding/xml"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/base/scope"
	"github.com/behalf-iam/behalf/internal/base/text"
)

const (
	maxKey     = 1024
	maxDeletes = 1000

	unsigned = "UNSIGNED-PAYLOAD"
)

// An operation is a request of S3's, by its method, its target and its query.
type operation struct {
	method string
	// needs are the parameters that select the operation, and takes are the parameters that it may have as well.
	needs, takes string
	// action is IAM's name for the operation, and versioned is that name if the request has a versionId.
	action, versioned string
}

const (
	reading = "partNumber response-cache-control response-content-disposition response-content-encoding response-content-language response-content-type response-expires"
	listing = "prefix delimiter encoding-type "
)

func objectOperations() []operation {
	return []operation{
		{"GET", "", reading, "GetObject", "GetObjectVersion"},
		{"HEAD", "", reading, "GetObject", "GetObjectVersion"},
		{"PUT", "", "", "PutObject", ""},
		{"DELETE", "", "", "DeleteObject", "DeleteObjectVersion"},
		{"POST", "uploads", "", "PutObject", ""},
		{"PUT", "uploadId partNumber", "", "PutObject", ""},
		{"POST", "uploadId", "", "PutObject", ""},
		{"DELETE", "uploadId", "", "AbortMultipartUpload", ""},
		{"GET", "uploadId", "max-parts part-number-marker", "ListMultipartUploadParts", ""},
		{"GET", "attributes", "", "GetObject", "GetObjectVersion"},
		{"GET", "tagging", "", "GetObjectTagging", "GetObjectVersionTagging"},
		{"PUT", "tagging", "", "PutObjectTagging", "PutObjectVersionTagging"},
		{"DELETE", "tagging", "", "DeleteObjectTagging", "DeleteObjectVersionTagging"},
		{"GET", "acl", "", "GetObjectAcl", "GetObjectVersionAcl"},
		{"PUT", "acl", "", "PutObjectAcl", "PutObjectVersionAcl"},
		{"GET", "retention", "", "GetObjectRetention", "GetObjectRetention"},
		{"GET", "legal-hold", "", "GetObjectLegalHold", "GetObjectLegalHold"},
	}
}

func bucketOperations() []operation {
	return []operation{
		{"GET", "", listing + "list-type marker max-keys continuation-token fetch-owner start-after", "ListBucket", ""},
		{"HEAD", "", "", "ListBucket", ""},
		{"GET", "versions", listing + "key-marker max-keys version-id-marker", "ListBucketVersions", ""},
		{"GET", "uploads", listing + "key-marker max-uploads upload-id-marker", "ListBucketMultipartUploads", ""},
		{"GET", "location", "", "GetBucketLocation", ""},
		{"GET", "versioning", "", "GetBucketVersioning", ""},
		{"GET", "tagging", "", "GetBucketTagging", ""},
		{"GET", "acl", "", "GetBucketAcl", ""},
		{"GET", "policy", "", "GetBucketPolicy", ""},
		{"PUT", "", "", "CreateBucket", ""},
		{"DELETE", "", "", "DeleteBucket", ""},
	}
}

func listBuckets() operation {
	return operation{"GET", "", "max-buckets continuation-token prefix bucket-region", "ListAllMyBuckets", ""}
}

// match returns the action of a request that is this operation, or "".
func (o operation) match(method string, query url.Values) string {
	needs := strings.Fields(o.needs)
	if method != o.method || slices.ContainsFunc(needs, func(name string) bool { return !query.Has(name) }) {
		return ""
	}
	action := o.action
	for name := range query {
		if name == "versionId" {
			action = o.versioned
		} else if !slices.Contains(needs, name) && !slices.Contains(strings.Fields(o.takes), name) {
			return ""
		}
	}
	return action
}

func (e *Endpoint) readS3(r *Request, query url.Values) (*Call, *problem.Problem) {
	path := strings.TrimPrefix(r.RawPath, "/")
	if strings.HasPrefix(e.Host, "*.") {
		path = strings.TrimSuffix(r.Host, e.Host[1:]) + "/" + path
	}
	query.Del("x-id") // some SDKs name the operation there, for their own use
	c := &Call{Query: query}
	var refusal *problem.Problem
	c.Bucket, c.Key, refusal = readLocation(path)
	if refusal != nil {
		return nil, refusal
	}
	c.Payload, refusal = readPayload(r.Header)
	if refusal != nil {
		return nil, refusal
	}

	operations := objectOperations()
	resource := c.Bucket + "/" + c.Key
	switch {
	case c.Bucket == "":
		operations = []operation{listBuckets()}
		resource = ""
	case c.Key != "":
	case query.Has("session"):
		return nil, revealing("s3express:CreateSession")
	case r.Method == http.MethodPost && len(query) == 1 && query.Has("delete"):
		return c, c.readDeletes(r)
	case !isKey(query.Get("prefix")):
		return nil, unclassified("its prefix is not text")
	default:
		operations = bucketOperations()
		resource += query.Get("prefix")
	}

	for _, o := range operations {
		if action := o.match(r.Method, query); action != "" {
			c.add(action, resource)
			return c, c.readHeaders(r)
		}
	}
	return nil, unclassified("no known operation of S3 has this method, target and query")
}

func (c *Call) add(action, resource string) {
	c.Parts = append(c.Parts, scope.Part{Action: "s3:" + action, Resource: resource})
}

func isKey(s string) bool {
	return len(s) <= maxKey && utf8.ValidString(s) && !strings.ContainsFunc(s, unicode.IsControl)
}

// isBucket reports whether s can name a general purpose bucket.
func isBucket(s string) bool {
	// These end other names for a bucket, which a rule about the bucket would miss, or are signed in other ways.
	for _, suffix := range []string{"-s3alias", "--ol-s3", ".mrap", "--x-s3", "--xa-s3", "--table-s3"} {
		if strings.HasSuffix(s, suffix) {
			return false
		}
	}
	return len(s) >= 3 && len(s) <= 63 && strings.Trim(s, plain+".-") == "" && strings.IndexAny(s, plain) == 0
}

// readLocation reads BUCKET/KEY. A key is never tidied: "//", "." and ".." are part of the key.
func readLocation(escaped string) (bucket, key string, _ *problem.Problem) {
	bucket, key, _ = strings.Cut(escaped, "/")
	key, err := url.PathUnescape(key)
	switch {
	case escaped == "":
	case !isBucket(bucket):
		return "", "", unclassified("%q is not the name of a general purpose bucket", text.Clip(bucket, 64))
	case err != nil || !isKey(key):
		return "", "", unclassified("its key is over %d bytes, or is not text", maxKey)
	}
	return bucket, key, nil
}

func readPayload(h http.Header) (string, *problem.Problem) {
	mode := cmp.Or(h.Get("X-Amz-Content-Sha256"), unsigned)
	isHash := len(mode) == 64 && strings.Trim(mode, "0123456789abcdef") == ""
	if mode == unsigned || mode == "STREAMING-UNSIGNED-PAYLOAD-TRAILER" || isHash {
		return mode, nil
	}
	return "", problem.New(problem.BadRequest,
		"the payload mode %s is not supported: the signature of each chunk would not survive signing the request again",
		text.Clip(mode, 64)).
		Try("turn off payload signing or chunked encoding in the client; most SDKs send an unsigned payload over https")
}

// readHeaders adds what a request does by way of its headers.
func (c *Call) readHeaders(r *Request) *problem.Problem {
	own := c.Parts[0]
	for _, name := range slices.Sorted(maps.Keys(r.Header)) {
		has := func(prefix string) bool { return strings.HasPrefix(name, "X-Amz-"+prefix) }
		action := ""
		switch {
		case name == "X-Amz-Copy-Source":
			if refusal := c.readCopySource(r); refusal != nil {
				return refusal
			}
		case has("Rename-"), has("Target"):
			return unclassified("it has the header %s", text.Clip(name, 64))
		case (has("Acl") || has("Grant-")) && c.Key == "":
			action = "PutBucketAcl"
		case (has("Acl") || has("Grant-")) && !c.Query.Has("acl"):
			action = "PutObjectAcl"
		case name == "X-Amz-Tagging":
			action = "PutObjectTagging"
		case has("Object-Lock-Legal-Hold"):
			action = "PutObjectLegalHold"
		case has("Object-Lock-"):
			action = "PutObjectRetention"
		case has("Bucket-Object-Lock-"):
			action = "PutBucketObjectLockConfiguration"
		case has("Bypass-Governance-"):
			action = "BypassGovernanceRetention"
		}
		if action != "" && !slices.Contains(c.Parts, scope.Part{Action: "s3:" + action, Resource: own.Resource}) {
			c.add(action, own.Resource)
		}
	}
	return nil
}

func (c *Call) readCopySource(r *Request) *problem.Problem {
	location, rest, versioned := strings.Cut(strings.TrimPrefix(r.Header.Get("X-Amz-Copy-Source"), "/"), "?")
	// Some clients escape the slash after the bucket too.
	bucket, key, refusal := readLocation(strings.NewReplacer("%2F", "/", "%2f", "/").Replace(location))
	version, namesVersion := strings.CutPrefix(rest, "versionId=")
	isUpload := r.Method == http.MethodPut && c.Parts[0].Action == "s3:PutObject"
	onlyVersion := namesVersion && !strings.ContainsAny(version, "&;?")
	if refusal != nil || key == "" || !isUpload || versioned && !onlyVersion {
		return unclassified("its copy source is not BUCKET/KEY, or it is no copy")
	}

	c.CopySource = Escape(bucket + "/" + key)
	if versioned {
		c.CopySource += "?" + rest
		c.add("GetObjectVersion", bucket+"/"+key)
	} else {
		c.add("GetObject", bucket+"/"+key)
	}
	return nil
}

// readDeletes reads the keys of a DeleteObjects.
func (c *Call) readDeletes(r *Request) *problem.Problem {
	body, refusal := r.Body()
	if refusal != nil {
		return refusal
	}
	objects, ok := parseDeletes(body)
	otherBody := r.Header["Content-Encoding"] != nil ||
		r.Header["X-Amz-Copy-Source"] != nil ||
		strings.HasPrefix(c.Payload, "STREAMING")
	if !ok || len(objects) == 0 || len(objects) > maxDeletes || otherBody {
		return unclassified("its body is not a plain list of 1 to %d objects", maxDeletes)
	}

	for _, object := range objects {
		action := "DeleteObject"
		resource := c.Bucket + "/" + object["Key"]
		if _, versioned := object["VersionId"]; versioned {
			action = "DeleteObjectVersion"
		}
		if object["Key"] == "" || !isKey(object["Key"]) {
			return unclassified("one of its keys is empty, over %d bytes, or not text", maxKey)
		}
		c.add(action, resource)
		if r.Header["X-Amz-Bypass-Governance-Retention"] != nil {
			c.add("BypassGovernanceRetention", resource)
		}
	}
	return nil
}

// parseDeletes accepts only what every XML parser reads alike: no comment, no
// declaration of entities, no unknown element, and no field of an object twice.
func parseDeletes(body []byte) (objects []map[string]string, ok bool) {
	if bytes.Contains(body, []byte("<!")) {
		return nil, false
	}
	known := strings.Fields("/Delete /Delete/Quiet /Delete/Object /Delete/Object/Key /Delete/Object/VersionId " +
		"/Delete/Object/ETag /Delete/Object/LastModifiedTime /Delete/Object/Size")

	decoder := xml.NewDecoder(bytes.NewReader(body))
	path := ""
	for {
		token, err := decoder.Token()
		field, inField := strings.CutPrefix(path, "/Delete/Object/")
		switch t := token.(type) {
		case nil:
			return objects, err == io.EOF
		case xml.StartElement:
			path += "/" + t.Name.Local
			switch {
			case !slices.Contains(known, path):
				return nil, false
			case t.Name.Local == "Object":
				objects = append(objects, map[string]string{})
			case strings.HasPrefix(path, "/Delete/Object/"):
				if _, twice := objects[len(objects)-1][t.Name.Local]; twice {
					return nil, false
				}
				objects[len(objects)-1][t.Name.Local] = ""
			}
		case xml.EndElement:
			path = strings.TrimSuffix(path, "/"+t.Name.Local)
		case xml.CharData:
			if inField {
				objects[len(objects)-1][field] += string(t)
			}
		case xml.ProcInst:
			if path != "" {
				return nil, false
			}
		}
	}
}
