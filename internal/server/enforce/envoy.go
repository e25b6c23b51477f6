package enforce

import (
	"cmp"
	"context"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"

	corev3 "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	authv3 "github.com/envoyproxy/go-control-plane/envoy/service/auth/v3"
	typev3 "github.com/envoyproxy/go-control-plane/envoy/type/v3"
	"golang.org/x/net/http/httpguts"
	rpcstatus "google.golang.org/genproto/googleapis/rpc/status"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"

	"github.com/behalf-iam/behalf/internal/base/codec"
	"github.com/behalf-iam/behalf/internal/base/problem"
	"github.com/behalf-iam/behalf/internal/protocol"
	"github.com/behalf-iam/behalf/internal/wire/api"
)

// EnvoyPath is the route of Envoy's ext_authz service, which is gRPC.
const EnvoyPath = "/envoy.service.auth.v3.Authorization/Check"

// Envoy returns the handler of EnvoyPath.
func (s *Service) Envoy() http.Handler {
	server := grpc.NewServer(grpc.MaxRecvMsgSize(2 * protocol.MaxJudgedBody))
	authv3.RegisterAuthorizationServer(server, envoy{s})
	return server
}

type envoy struct{ *Service }

// Check returns no error, not even to a stranger: Envoy can be set to allow what its service fails on.
func (s envoy) Check(ctx context.Context, req *authv3.CheckRequest) (*authv3.CheckResponse, error) {
	q := readCheck(req.GetAttributes().GetRequest().GetHttp())
	// Istio cannot set metadata, but can add a header to the request that it describes.
	inMetadata := strings.Join(metadata.ValueFromIncomingContext(ctx, SecretHeader), "")
	secret := cmp.Or(inMetadata, q.header.Get(SecretHeader))

	var caller *api.Caller
	e, denial := s.Authority.Enforcer(secret)
	if denial == nil {
		caller, denial = s.decide(ctx, e, q)
	}
	if denial == nil {
		return allowedResponse(caller), nil
	}

	header := http.Header{}
	header.Set("Content-Type", problem.ContentType)
	if denial.Code == problem.Unauthenticated && e != nil {
		header.Set("WWW-Authenticate", challenge(q.host, denial))
	}
	return deniedResponse(denial, header), nil
}

// allowedResponse has Envoy tell the tool who is calling, and keep the lease and its proof from the tool.
func allowedResponse(caller *api.Caller) *authv3.CheckResponse {
	header := http.Header{}
	caller.Write(header)
	return &authv3.CheckResponse{
		Status: &rpcstatus.Status{Code: int32(codes.OK)},
		HttpResponse: &authv3.CheckResponse_OkResponse{OkResponse: &authv3.OkHttpResponse{
			Headers:         headerOptions(header),
			HeadersToRemove: []string{"authorization", "dpop"},
		}},
	}
}

func deniedResponse(denial *problem.Problem, header http.Header) *authv3.CheckResponse {
	body, _ := codec.Marshal(denial) // a problem is made of JSON's own types
	return &authv3.CheckResponse{
		Status: &rpcstatus.Status{Code: int32(codes.PermissionDenied)},
		HttpResponse: &authv3.CheckResponse_DeniedResponse{DeniedResponse: &authv3.DeniedHttpResponse{
			Status:  &typev3.HttpStatus{Code: typev3.StatusCode(denial.Status)},
			Headers: headerOptions(header),
			Body:    string(body),
		}},
	}
}

func readCheck(r *authv3.AttributeContext_HttpRequest) *question {
	q := &question{
		method: r.GetMethod(),
		host:   r.GetHost(),
		uri:    r.GetPath(),
		header: http.Header{},
		body:   append([]byte(r.GetBody()), r.GetRawBody()...),
	}
	add := func(name, value string) {
		if httpguts.ValidHeaderFieldName(name) { // which leaves out HTTP/2's pseudo-headers
			q.header.Add(name, value)
		}
	}
	for name, value := range r.GetHeaders() {
		add(name, value)
	}
	for _, h := range r.GetHeaderMap().GetHeaders() {
		add(h.GetKey(), h.GetValue()+string(h.GetRawValue()))
	}

	// Envoy sends a body only if it is set to, and may cut the body short.
	// A client can forge the header that says whether the body was cut.
	partial := q.header.Get("X-Envoy-Auth-Partial-Body")
	length := q.header.Get("Content-Length")
	switch {
	case length != "":
		q.unseen = length != strconv.Itoa(len(q.body))
	case len(q.body) > 0:
		q.unseen = partial != "false"
	default:
		q.unseen = q.method != http.MethodGet && q.method != http.MethodHead || q.header.Get("Transfer-Encoding") != ""
	}
	return q
}

// headerOptions has each header replace any that the client sent.
func headerOptions(h http.Header) (options []*corev3.HeaderValueOption) {
	for _, name := range slices.Sorted(maps.Keys(h)) {
		options = append(options, &corev3.HeaderValueOption{
			Header:       &corev3.HeaderValue{Key: strings.ToLower(name), Value: h.Get(name)},
			AppendAction: corev3.HeaderValueOption_OVERWRITE_IF_EXISTS_OR_ADD,
		})
	}
	return options
}
