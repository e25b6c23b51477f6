// Package aws tells what a request to AWS would do, and says what a grant allows in IAM's terms.
//
// It knows S3 operation by operation. Of the other services it knows only those whose
// requests name their action outright. All else is refused.
package aws

import (
	"cmp"
	"maps"
	"slices"
	"strings"
)

// S3 is the name of that service.
const S3 = "s3"

// A Service is a service of AWS whose requests can be classified.
type Service struct {
	// Name is the prefix of the service's actions.
	Name string
	// Endpoint starts the names of the service's hosts, and Signing is the service's name in a signature.
	Endpoint, Signing string
	// Target is the prefix of X-Amz-Target, if the service speaks the JSON protocol.
	Target string
	// Query says that the service speaks the query protocol.
	Query bool
	// Reveals lists the operations whose reply is a credential, or that set a credential which the caller knows.
	Reveals string
}

func services() map[string]Service {
	return map[string]Service{
		S3:               {},
		"cloudformation": {Query: true},
		"cloudtrail":     {Target: "com.amazonaws.cloudtrail.v20131101.CloudTrail_20131101"},
		"cloudwatch": {
			Endpoint: "monitoring",
			Signing:  "monitoring",
			Target:   "GraniteServiceVersion20100801",
			Query:    true,
		},
		"dynamodb": {Target: "DynamoDB_20120810"},
		"ec2":      {Query: true, Reveals: "CreateKeyPair ImportKeyPair GetPasswordData"},
		"ecr": {
			Endpoint: "api.ecr",
			Target:   "AmazonEC2ContainerRegistry_V20150921",
			Reveals:  "GetAuthorizationToken GetDownloadUrlForLayer",
		},
		"ecs":    {Target: "AmazonEC2ContainerServiceV20141113", Reveals: "ExecuteCommand"},
		"events": {Target: "AWSEvents"},
		"iam": {
			Query: true,
			Reveals: "CreateAccessKey CreateLoginProfile UpdateLoginProfile ChangePassword CreateServiceSpecificCredential " +
				"ResetServiceSpecificCredential CreateVirtualMFADevice UploadSSHPublicKey UploadSigningCertificate",
		},
		"kinesis":        {Target: "Kinesis_20131202"},
		"kms":            {Target: "TrentService"},
		"logs":           {Target: "Logs_20140328"},
		"rds":            {Query: true},
		"secretsmanager": {Target: "secretsmanager", Reveals: "GetSecretValue BatchGetSecretValue"},
		"sns":            {Query: true},
		"sqs":            {Target: "AmazonSQS", Query: true},
		"ssm": {
			Target:  "AmazonSSM",
			Reveals: "GetAccessToken StartSession ResumeSession CreateActivation GetDeployablePatchSnapshotForInstance",
		},
		"states": {Target: "AWSStepFunctions"},
		"sts":    {Query: true},
	}
}

// Names lists the services.
func Names() []string { return slices.Sorted(maps.Keys(services())) }

// An Endpoint is a service in a region, under one of its hosts.
type Endpoint struct {
	Service
	// Host may start with "*.", which stands for a bucket.
	Host, Region string
}

// Endpoints returns the endpoints at which clients look for a known service in a region.
func Endpoints(name, region string) []*Endpoint {
	s := services()[name]
	s.Name = name
	s.Endpoint = cmp.Or(s.Endpoint, name)
	s.Signing = cmp.Or(s.Signing, name)

	const domain, home = ".amazonaws.com", "us-east-1"
	regional := &Endpoint{s, s.Endpoint + "." + region + domain, region}
	global := &Endpoint{s, s.Endpoint + domain, home}
	all := []*Endpoint{regional}
	switch {
	case name == "iam":
		return []*Endpoint{global}
	case name == "sts", name == S3 && region == home:
		all = append(all, global)
	}
	for _, e := range all {
		if name == S3 {
			all = append(all, &Endpoint{s, "*." + e.Host, e.Region})
		}
	}
	return all
}

// reveals reports whether an operation would hand a credential to its caller.
func (s *Service) reveals(operation string) bool {
	is := func(name string) bool { return strings.EqualFold(name, operation) }
	if s.Name == "sts" { // nearly every operation of STS does, so any new operation is taken to as well
		return !is("GetCallerIdentity") && !is("GetAccessKeyInfo") && !is("DecodeAuthorizationMessage")
	}
	return slices.ContainsFunc(strings.Fields(s.Reveals), is)
}

// IsHost reports whether a host is one of AWS's, be it a tool's or not.
func IsHost(host string) bool { return strings.HasSuffix(host, ".amazonaws.com") }
