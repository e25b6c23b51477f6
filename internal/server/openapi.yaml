openapi: 3.0.3
info:
  title: behalf
  version: "1"
  description: |
    The API behind the command line. Within /v1, routes and fields are only added, so a client must skip the
    fields of a reply that it does not know. The server refuses a field that it does not know in a sign-off or in the body of a signed call.

    An operation that takes a sign-off has `x-statement`, which gives the `kind` of its Statement and the schema of that
    statement's `body`. What sidecars say over their channels is not part of this API.

paths:
  /healthz:
    get:
      operationId: getHealth
      summary: Say that the process answers
      security: []
      responses: {"200": {$ref: "#/components/responses/OK"}}
  /readyz:
    get:
      operationId: getReadiness
      summary: Say whether the server can decide and record. A stale policy does not count against it
      security: []
      responses: {"200": {$ref: "#/components/responses/OK"}, default: {$ref: "#/components/responses/Problem"}}
  /metrics:
    get:
      operationId: getMetrics
      summary: Read metrics, which name no agent, person or tool
      security: []
      responses:
        "200": {description: Prometheus's exposition format, content: {text/plain: {schema: {type: string}}}}
        "503": {description: Too many scrapes at once, content: {text/plain: {schema: {type: string}}}}
  /v1/openapi.yaml:
    get:
      operationId: getOpenAPI
      summary: Read this document
      security: []
      responses: {"200": {description: This document, content: {application/yaml: {schema: {type: string}}}}}
  /v1/server:
    get:
      operationId: getServer
      summary: Read what anyone may know of the server
      security: []
      responses:
        "200": {description: The server, content: {application/json: {schema: {$ref: "#/components/schemas/Server"}}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/checkpoint:
    get:
      operationId: getCheckpoint
      summary: Read a recent checkpoint, as a witness does. A parameter that cannot be read counts as absent
      security: []
      parameters:
        - {name: seen, in: query, description: The size of the last tree that was seen, schema: {type: integer, format: int64}}
        - {name: owners, in: query, description: The time of the last change of owners that was followed, schema: {type: string, format: date-time}}
      responses:
        "200": {description: The state of the log, content: {application/json: {schema: {$ref: "#/components/schemas/LogState"}}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/channel:
    get:
      operationId: openChannel
      summary: Open a sidecar's channel as a WebSocket of binary messages. The handshake inside authenticates both ends. A request with an Origin is refused
      security: []
      responses:
        "101": {description: The connection now carries the channel}
        default:
          description: A refusal. One of a malformed upgrade is plain text
          content: {application/problem+json: {schema: {$ref: "#/components/schemas/Problem"}}, text/plain: {schema: {type: string}}}

  /v1/policy:
    get:
      operationId: getPolicy
      summary: Read the active policy
      security: [{SignOff: []}, {Bearer: []}]
      x-statement: {kind: call, body: {$ref: "#/components/schemas/Call"}}
      responses:
        "200": {description: Its files and its sign-off, content: {application/json: {schema: {$ref: "#/components/schemas/SignedPolicy"}}}}
        default: {$ref: "#/components/responses/Problem"}
    post:
      operationId: signPolicy
      summary: Make the next version of the policy active (owners)
      security: [{SignOff: []}]
      x-statement: {kind: policy, body: {$ref: "#/components/schemas/Manifest"}}
      requestBody: {required: true, description: Only files and bundles are read, content: {application/json: {schema: {$ref: "#/components/schemas/SignedPolicy"}}}}
      responses: {"200": {$ref: "#/components/responses/Result"}, default: {$ref: "#/components/responses/Problem"}}
  /v1/policy/preview:
    post:
      operationId: previewPolicy
      summary: Say what a draft would change, and change nothing (owners and auditors)
      security: [{SignOff: []}, {Bearer: []}]
      x-statement: {kind: call, body: {$ref: "#/components/schemas/Call"}}
      parameters:
        - name: draft
          in: query
          required: true
          description: The SHA-256 of what sha256sum prints for the files, in order of name. It ties the sign-off to the body
          schema: {$ref: "#/components/schemas/Hash"}
      requestBody: {required: true, description: Only files is read, content: {application/json: {schema: {$ref: "#/components/schemas/SignedPolicy"}}}}
      responses:
        "200": {description: The differences, content: {application/json: {schema: {$ref: "#/components/schemas/Preview"}}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/policy/code:
    post:
      operationId: measureCode
      summary: Hash the code of a draft's local tool, and keep a copy of it (owners)
      security: [{SignOff: []}, {Bearer: []}]
      x-statement: {kind: call, body: {$ref: "#/components/schemas/Call"}}
      parameters:
        - {name: draft, in: query, required: true, description: As for a preview, schema: {$ref: "#/components/schemas/Hash"}}
        - {name: tool, in: query, required: true, schema: {type: string}}
      requestBody: {required: true, description: Only files is read, content: {application/json: {schema: {$ref: "#/components/schemas/SignedPolicy"}}}}
      responses:
        "200": {description: What goes under the tool's program and code, content: {application/json: {schema: {$ref: "#/components/schemas/Code"}}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/renewals:
    post:
      operationId: renewPolicy
      summary: Keep the active policy from going stale (owners)
      security: [{SignOff: []}]
      x-statement: {kind: renewal, body: {$ref: "#/components/schemas/Renewal"}}
      responses: {"200": {$ref: "#/components/responses/Result"}, default: {$ref: "#/components/responses/Problem"}}
  /v1/secrets:
    post:
      operationId: setSecret
      summary: Store a secret, or say where it is kept (owners)
      security: [{SignOff: []}]
      x-statement: {kind: secret, body: {$ref: "#/components/schemas/Secret"}}
      requestBody: {description: Needed unless the statement has from, content: {application/json: {schema: {$ref: "#/components/schemas/SecretValue"}}}}
      responses: {"200": {$ref: "#/components/responses/Result"}, default: {$ref: "#/components/responses/Problem"}}
  /v1/grants:
    post:
      operationId: grant
      summary: Give an agent a grant, and enrol it if it is new
      security: [{SignOff: []}]
      x-statement: {kind: grant, body: {$ref: "#/components/schemas/Terms"}}
      requestBody: {description: Needed for a new agent, content: {application/json: {schema: {$ref: "#/components/schemas/Enrolment"}}}}
      responses: {"200": {$ref: "#/components/responses/Result"}, default: {$ref: "#/components/responses/Problem"}}
  /v1/revocations:
    post:
      operationId: revoke
      summary: Revoke an agent, a grant or a person's grants
      security: [{SignOff: []}]
      x-statement: {kind: revocation, body: {$ref: "#/components/schemas/Revocation"}}
      responses: {"200": {$ref: "#/components/responses/Result"}, default: {$ref: "#/components/responses/Problem"}}
  /v1/invitations:
    post:
      operationId: invite
      summary: Let the holder of a ticket enrol one agent
      security: [{SignOff: []}]
      x-statement: {kind: invitation, body: {$ref: "#/components/schemas/Invitation"}}
      responses: {"200": {$ref: "#/components/responses/Result"}, default: {$ref: "#/components/responses/Problem"}}
  /v1/answers:
    post:
      operationId: answer
      summary: Approve or deny a held request. The call waits if the IdP must confirm the approver
      security: [{SignOff: []}]
      x-statement: {kind: answer, body: {$ref: "#/components/schemas/Answer"}}
      responses: {"200": {$ref: "#/components/responses/Result"}, default: {$ref: "#/components/responses/Problem"}}
  /v1/reinstatements:
    post:
      operationId: reinstate
      summary: Let a revoked agent be given grants again
      security: [{SignOff: []}]
      x-statement: {kind: reinstatement, body: {$ref: "#/components/schemas/Reinstatement"}}
      responses: {"200": {$ref: "#/components/responses/Result"}, default: {$ref: "#/components/responses/Problem"}}
  /v1/retirements:
    post:
      operationId: retire
      summary: Revoke an identity for good, and free its name
      security: [{SignOff: []}]
      x-statement: {kind: retirement, body: {$ref: "#/components/schemas/Retirement"}}
      responses: {"200": {$ref: "#/components/responses/Result"}, default: {$ref: "#/components/responses/Problem"}}
  /v1/reviews:
    post:
      operationId: review
      summary: Say that an agent is still needed, and who answers for it
      security: [{SignOff: []}]
      x-statement: {kind: review, body: {$ref: "#/components/schemas/Review"}}
      responses: {"200": {$ref: "#/components/responses/Result"}, default: {$ref: "#/components/responses/Problem"}}
  /v1/clearances:
    post:
      operationId: clear
      summary: Say that a finding was no harm
      security: [{SignOff: []}]
      x-statement: {kind: clearance, body: {$ref: "#/components/schemas/Clearance"}}
      responses: {"200": {$ref: "#/components/responses/Result"}, default: {$ref: "#/components/responses/Problem"}}
  /v1/vouchings:
    post:
      operationId: vouch
      summary: Say that an agent's key cannot leave its holder's hardware (owners)
      security: [{SignOff: []}]
      x-statement: {kind: vouching, body: {$ref: "#/components/schemas/Vouching"}}
      responses: {"200": {$ref: "#/components/responses/Result"}, default: {$ref: "#/components/responses/Problem"}}
  /v1/logins:
    post:
      operationId: logIn
      summary: Let a key read as the person. The proof must be an ID token
      security: [{SignOff: []}]
      x-statement: {kind: login, body: {$ref: "#/components/schemas/Login"}}
      requestBody: {content: {application/json: {schema: {$ref: "#/components/schemas/Offline"}}}}
      responses: {"200": {$ref: "#/components/responses/Result"}, default: {$ref: "#/components/responses/Problem"}}
  /v1/signins:
    post:
      operationId: signIn
      summary: Let one browser, which has the secret, read the console as the signer
      security: [{SignOff: []}]
      x-statement: {kind: signin, body: {$ref: "#/components/schemas/SignIn"}}
      responses: {"200": {$ref: "#/components/responses/Result"}, default: {$ref: "#/components/responses/Problem"}}
  /v1/logouts:
    post:
      operationId: logOut
      summary: End the signer's logins, and none of their grants. The key of a login may sign
      security: [{SignOff: []}]
      x-statement: {kind: logout, body: {$ref: "#/components/schemas/Logout"}}
      responses: {"200": {$ref: "#/components/responses/Result"}, default: {$ref: "#/components/responses/Problem"}}
  /v1/subscriptions:
    post:
      operationId: subscribe
      summary: Have the IdP send its signals here (owners)
      security: [{SignOff: []}]
      x-statement: {kind: subscription, body: {$ref: "#/components/schemas/Subscription"}}
      responses: {"200": {$ref: "#/components/responses/Result"}, default: {$ref: "#/components/responses/Problem"}}
  /v1/restorations:
    post:
      operationId: acknowledgeRestoration
      summary: Say that the log was restored from a backup (owners)
      security: [{SignOff: []}]
      x-statement: {kind: restoration, body: {$ref: "#/components/schemas/Restoration"}}
      responses: {"200": {$ref: "#/components/responses/Result"}, default: {$ref: "#/components/responses/Problem"}}

  /v1/status:
    get:
      operationId: getStatus
      summary: Read what is running, and what needs doing
      security: [{SignOff: []}, {Bearer: []}]
      x-statement: {kind: call, body: {$ref: "#/components/schemas/Call"}}
      responses:
        "200": {description: As much as the reader may see, content: {application/json: {schema: {$ref: "#/components/schemas/Status"}}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/agents:
    get:
      operationId: listAgents
      summary: List the agents that the reader may see
      security: [{SignOff: []}, {Bearer: []}]
      x-statement: {kind: call, body: {$ref: "#/components/schemas/Call"}}
      parameters: [{name: name, in: query, description: "Only this one, with all that it has delegated", schema: {type: string}}]
      responses:
        "200": {description: "The agents, by name", content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Agent"}}}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/approvals:
    get:
      operationId: listApprovals
      summary: List the held requests that the reader may see
      security: [{SignOff: []}, {Bearer: []}]
      x-statement: {kind: call, body: {$ref: "#/components/schemas/Call"}}
      parameters: [{name: id, in: query, description: "Only this one, with its whole body", schema: {type: string}}]
      responses:
        "200": {description: The held requests, content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Approval"}}}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/approvals/watch:
    get:
      operationId: watchApprovals
      summary: Follow the list of held requests
      security: [{SignOff: []}, {Bearer: []}]
      x-statement: {kind: call, body: {$ref: "#/components/schemas/Call"}}
      responses:
        "200":
          description: The whole list as one line, at once and whenever it changes. The schema is that of a line
          content: {application/jsonl: {schema: {type: array, items: {$ref: "#/components/schemas/Approval"}}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/definitions:
    get:
      operationId: listDefinitions
      summary: List all that an MCP tool has listed to a run, even what pins hide (owners)
      security: [{SignOff: []}, {Bearer: []}]
      x-statement: {kind: call, body: {$ref: "#/components/schemas/Call"}}
      parameters:
        - {name: run, in: query, required: true, schema: {type: string}}
        - {name: tool, in: query, required: true, schema: {type: string}}
      responses:
        "200": {description: "The definitions, which are none for an unknown run or tool", content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Definition"}}}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/conformance:
    get:
      operationId: getConformance
      summary: Check the server against the standard (owners and auditors)
      security: [{SignOff: []}, {Bearer: []}]
      x-statement: {kind: call, body: {$ref: "#/components/schemas/Call"}}
      parameters: [{name: profile, in: query, description: By default the one that fits the policy, schema: {type: string, enum: [ockam, idp]}}]
      responses:
        "200": {description: The report, content: {application/json: {schema: {$ref: "#/components/schemas/Report"}}}}
        default: {$ref: "#/components/responses/Problem"}

  /v1/log:
    get:
      operationId: listLog
      summary: List the entries that the reader may see, oldest first
      security: [{SignOff: []}, {Bearer: []}]
      x-statement: {kind: call, body: {$ref: "#/components/schemas/Call"}}
      parameters:
        - {name: agent, in: query, description: The agent or the delegator, schema: {type: string}}
        - {name: person, in: query, description: Whom it concerns or who signed, schema: {type: string}}
        - {name: tool, in: query, schema: {type: string}}
        - {name: type, in: query, description: "An entry's type, or the part before its dot", schema: {type: string}}
        - {name: outcome, in: query, schema: {type: string, enum: [allowed, denied, held, completed, failed, cut]}}
        - {name: since, in: query, description: Inclusive, schema: {type: string, format: date-time}}
        - {name: until, in: query, description: Exclusive, schema: {type: string, format: date-time}}
        - {name: last, in: query, description: "Start at the last so many, or with 0 at the first", schema: {type: integer, minimum: 0}}
        - {name: follow, in: query, allowEmptyValue: true, description: "With any value, go on with new entries", schema: {type: string}}
      responses:
        "200": {description: An entry on each line. A later failure breaks the connection, content: {application/jsonl: {schema: {$ref: "#/components/schemas/Entry"}}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/log/export:
    get:
      operationId: exportLog
      summary: Read the whole log, with all that it takes to verify it (owners and auditors)
      security: [{SignOff: []}, {Bearer: []}]
      x-statement: {kind: call, body: {$ref: "#/components/schemas/Call"}}
      responses:
        "200": {description: A part on each line. A later failure breaks the connection, content: {application/jsonl: {schema: {$ref: "#/components/schemas/ExportPart"}}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/log/{index}/story:
    get:
      operationId: explainEntry
      summary: Tell the story of a request, a grant or an admission
      security: [{SignOff: []}, {Bearer: []}]
      x-statement: {kind: call, body: {$ref: "#/components/schemas/Call"}}
      parameters: [{$ref: "#/components/parameters/Index"}]
      responses:
        "200": {description: The story, content: {application/json: {schema: {$ref: "#/components/schemas/Story"}}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/log/{index}/proof:
    get:
      operationId: proveEntry
      summary: Prove that an entry is in the log
      security: [{SignOff: []}, {Bearer: []}]
      x-statement: {kind: call, body: {$ref: "#/components/schemas/Call"}}
      parameters: [{$ref: "#/components/parameters/Index"}]
      responses:
        "200": {description: The proof, content: {application/json: {schema: {$ref: "#/components/schemas/Proof"}}}}
        default: {$ref: "#/components/responses/Problem"}

  /.well-known/openid-configuration:
    get:
      operationId: getOpenIDConfiguration
      summary: Describe the issuer of leases. It is not found unless the policy names one
      security: []
      responses:
        "200": {description: OpenID discovery metadata, content: {application/json: {schema: {$ref: "#/components/schemas/OpenIDConfiguration"}}}}
        default: {$ref: "#/components/responses/Problem"}
  /.well-known/jwks.json:
    get:
      operationId: getKeySet
      summary: List the keys of the server's tokens. It is not found unless the policy names an issuer or an IdP
      security: []
      responses:
        "200": {description: "The current key, the next, and for a while the previous", content: {application/json: {schema: {$ref: "#/components/schemas/KeySet"}}}}
        default: {$ref: "#/components/responses/Problem"}
  /.well-known/oauth-authorization-server:
    get:
      operationId: getOAuthMetadata
      summary: Describe the token endpoint. It is not found unless the policy has a public_url
      security: []
      responses:
        "200": {description: Metadata as in RFC 8414, content: {application/json: {schema: {$ref: "#/components/schemas/OAuthMetadata"}}}}
        default: {$ref: "#/components/responses/Problem"}
  /oauth/token:
    post:
      operationId: redeem
      summary: Redeem an ID-JAG for a token that reads as its person, or exchange an agent's credential for a lease
      description: An app authenticates by HTTP Basic, or in the form by a secret or an assertion. An agent sends a DPoP header.
      security: [{App: []}, {}]
      requestBody: {required: true, content: {application/x-www-form-urlencoded: {schema: {$ref: "#/components/schemas/TokenRequest"}}}}
      responses:
        "200": {description: The token, content: {application/json: {schema: {$ref: "#/components/schemas/Token"}}}}
        default: {description: A refusal as in RFC 6749, content: {application/json: {schema: {$ref: "#/components/schemas/OAuthError"}}}}
  /oauth/introspect:
    post:
      operationId: introspect
      summary: Say whether a lease stands, as in RFC 7662
      security: [{Enforcer: []}, {EnforcerBasic: []}]
      requestBody: {required: true, content: {application/x-www-form-urlencoded: {schema: {type: object, required: [token], properties: {token: {type: string}}}}}}
      responses:
        "200": {description: "The lease's claims, if it is active", content: {application/json: {schema: {type: object, required: [active], properties: {active: {type: boolean}}}}}}
        default: {description: A refusal as in RFC 6749, content: {application/json: {schema: {$ref: "#/components/schemas/OAuthError"}}}}
  /.well-known/oauth-protected-resource/{tool}:
    get:
      operationId: resourceMetadata
      summary: Describe a tool that an enforcer stands before
      security: []
      parameters: [{name: tool, in: path, required: true, schema: {type: string}}]
      responses:
        "200": {description: Metadata as in RFC 9728, content: {application/json: {schema: {type: object, required: [resource, authorization_servers]}}}}
        default: {$ref: "#/components/responses/Problem"}
  /.well-known/authzen-configuration:
    get:
      operationId: authzenMetadata
      summary: Say where access evaluations go
      security: []
      responses:
        "200": {description: Metadata as in AuthZEN 1.0, content: {application/json: {schema: {type: object, required: [policy_decision_point, access_evaluation_endpoint]}}}}
        default: {$ref: "#/components/responses/Problem"}
  /access/v1/evaluation:
    post:
      operationId: evaluate
      summary: Decide and record a request, as an AuthZEN evaluation
      description: docs/enforcers.md says what the subject, the action, the resource and the context hold.
      security: [{Enforcer: []}, {EnforcerBasic: []}]
      requestBody: {required: true, content: {application/json: {schema: {type: object, required: [subject, action, resource]}}}}
      responses:
        "200":
          description: The decision. Its context is who is calling, or else the Problem.
          content: {application/json: {schema: {type: object, required: [decision, context], properties: {decision: {type: boolean}, context: {type: object}}}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/forward-auth:
    get:
      operationId: forwardAuth
      summary: Decide and record a request that a proxy has been sent
      description: The request's own headers come with it, among them Authorization and DPoP.
      security: [{EnforcerHeader: []}]
      parameters:
        - {name: X-Forwarded-Method, in: header, required: true, schema: {type: string}}
        - {name: X-Forwarded-Host, in: header, required: true, schema: {type: string}}
        - {name: X-Forwarded-Uri, in: header, required: true, schema: {type: string}}
        - {name: length, in: query, description: "The request's Content-Length. Its body counts as unseen unless these three show that it has none", schema: {type: string}}
        - {name: encoding, in: query, description: Its Transfer-Encoding, schema: {type: string}}
        - {name: protocol, in: query, description: "Its version, as in HTTP/1.1", schema: {type: string}}
      responses:
        "200": {description: It is allowed. Behalf-Agent and other headers say to whom.}
        default: {$ref: "#/components/responses/Problem"}
  /agents/{identifier}/did.json:
    get:
      operationId: resolveDID
      summary: Resolve an agent's did:web
      security: []
      parameters: [{name: identifier, in: path, required: true, schema: {$ref: "#/components/schemas/Identifier"}}]
      responses:
        "200": {description: Its DID document, content: {application/json: {schema: {type: object, required: [id, verificationMethod, authentication]}}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/idp/signals:
    post:
      operationId: pushSignal
      summary: Take a security event token from the IdP, which is its own authentication
      security: []
      requestBody: {required: true, content: {application/secevent+jwt: {schema: {type: string}}}}
      responses:
        "202": {description: "It is taken, even if it ends nothing"}
        "400": {description: A refusal as in RFC 8935, content: {application/json: {schema: {$ref: "#/components/schemas/SignalError"}}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/idp/logout:
    post:
      operationId: universalLogout
      summary: Revoke a person's grants and end their logins, on the IdP's word
      security: [{IdPToken: []}]
      requestBody: {required: true, content: {application/json: {schema: {type: object, required: [sub_id], properties: {sub_id: {$ref: "#/components/schemas/SubjectID"}}}}}}
      responses:
        "204": {description: It is done}
        "422": {description: It could not be recorded, content: {application/json: {schema: {$ref: "#/components/schemas/OAuthError"}}}}
        default: {$ref: "#/components/responses/Problem"}

components:
  securitySchemes:
    SignOff:
      type: apiKey
      in: header
      name: Authorization
      description: >-
        `Behalf`, a space, and the JSON of a SignOff in base64url without padding. Each statement is accepted once, if its time is
        at most five minutes behind the server's and one ahead.
    Bearer: {type: http, scheme: bearer, description: A token from /oauth/token. It can only read.}
    App: {type: http, scheme: basic, description: "An app's ID and secret, each form-encoded."}
    Enforcer: {type: http, scheme: bearer, description: An enforcer's secret.}
    EnforcerBasic: {type: http, scheme: basic, description: An enforcer's secret as the password.}
    EnforcerHeader: {type: apiKey, in: header, name: Behalf-Enforcer, description: An enforcer's secret.}
    IdPToken: {type: http, scheme: bearer, bearerFormat: JWT, description: The IdP's token of the type global-token-revocation+jwt.}

  parameters:
    Index: {name: index, in: path, required: true, schema: {type: integer, format: int64}}

  responses:
    OK: {description: The word ok, content: {text/plain: {schema: {type: string}}}}
    Result: {description: The change is in the log, content: {application/json: {schema: {$ref: "#/components/schemas/Result"}}}}
    Problem:
      description: A refusal
      headers: {Retry-After: {description: "Seconds, if a later try can succeed", schema: {type: integer}}}
      content: {application/problem+json: {schema: {$ref: "#/components/schemas/Problem"}}}

  # Properties are in the order in which they are encoded. `additionalProperties: true` marks a schema that
  # describes only a part of its value: the tests hold every other one to all of its fields.
  schemas:
    Hash: {type: string, pattern: "^[0-9a-f]{64}$", description: A SHA-256 in hexadecimal}
    TreeHash: {type: string, format: byte, description: A hash in the log's RFC 6962 tree}
    Identifier: {type: string, pattern: "^I[0-9a-f]{64}$", description: That of an Ockam identity}
    Scopes: {type: array, items: {type: string, example: "github:read /repos/acme/**"}}
    Rate: {type: string, example: 10/min, description: "Calls for each s, min, h or day"}
    Problem:
      type: object
      required: [status, code, detail, hint]
      properties:
        status: {type: integer}
        code: {type: string, description: "Why, for programs: bad_request, unauthenticated, forbidden, not_found, conflict, too_large, unavailable and others"}
        detail: {type: string}
        hint: {type: string, description: What to do next}
        entry: {type: integer, format: int64, description: Where the log records the refusal}
        rule: {type: string, description: The constraint or class that decided}

    # Sign-offs, and the bodies of their statements.
    SignOff:
      type: object
      description: A statement and one proof of it. Further kinds of proof may be added, each as a field of its own.
      required: [statement]
      properties:
        statement: {type: string, description: The JSON of a Statement}
        ssh: {type: string, description: "An armored signature of the statement, as from ssh-keygen -Y sign -n behalf"}
        passkey: {$ref: "#/components/schemas/Assertion"}
        id_token: {type: string, description: An ID token whose nonce is the statement's SHA-256 in hexadecimal}
        idp_key: {$ref: "#/components/schemas/JWK"}
        presence: {type: boolean, description: "The proof shows a touch or a fresh login with MFA. The server sets this and idp_key, whatever was sent"}
    Assertion:
      type: object
      description: WebAuthn's, whose challenge is the statement's SHA-256. The log has these, and only the console takes them.
      required: [key, client_data, authenticator_data, signature]
      properties:
        key: {type: string, description: "The passkey, as in people.yaml"}
        client_data: {type: string, format: byte}
        authenticator_data: {type: string, format: byte}
        signature: {type: string, format: byte}
    Statement:
      type: object
      description: >-
        What a person signs. It has one encoding: no white space, only the escapes that JSON requires, properties in the order of their
        schema, optional ones left out when empty, the keys of maps sorted, and no trailing zero in a time's fraction.
      required: [behalf, kind, server, time, nonce, body]
      properties:
        behalf: {type: integer, enum: [1]}
        kind: {type: string}
        server: {$ref: "#/components/schemas/Identifier"}
        time: {type: string, format: date-time}
        nonce: {type: string, description: "Random, so that no two statements are the same"}
        body: {type: object, description: As the operation's x-statement says}
    Call: {type: object, required: [uri], properties: {uri: {type: string, description: "The path and query, exactly as they are sent"}}}
    Manifest:
      type: object
      required: [version, files]
      properties:
        version: {type: integer}
        previous: {$ref: "#/components/schemas/Hash"}
        files: {type: object, additionalProperties: {$ref: "#/components/schemas/Hash"}}
        owners: {type: array, items: {type: string}, description: The sorted fingerprints of the SSH keys that may sign the next version}
    Renewal: {type: object, required: [policy], properties: {policy: {$ref: "#/components/schemas/Hash"}}}
    Secret:
      type: object
      required: [name]
      properties:
        name: {type: string}
        commitment: {type: string, description: "The HMAC-SHA256 of the value with the salt as key, in hexadecimal"}
        from: {type: string, description: "In place of a value, where the server is to read it"}
    Terms:
      type: object
      required: [agent, identifier, scope, expires]
      properties:
        agent: {type: string}
        identifier: {$ref: "#/components/schemas/Identifier"}
        scope: {$ref: "#/components/schemas/Scopes"}
        purpose: {type: string}
        expires: {type: string, format: date-time}
        run: {type: string, description: The one run that may use the grant. A standing grant has none}
        parent: {type: string, description: Only in a grant that an agent delegates}
        parent_run: {type: string, description: Only in a grant that an agent delegates}
        workload: {type: object, additionalProperties: {type: string}, description: "The hashes that the sidecar must measure, by name"}
        max_depth: {type: integer, description: How many hand-overs may follow. Here 0 is not empty}
        uses: {type: integer, format: int64}
        rate: {$ref: "#/components/schemas/Rate"}
    Revocation:
      type: object
      description: It names one agent, grant or person.
      properties: {agent: {type: string}, grant: {type: string}, person: {type: string}, reason: {type: string}}
    Invitation:
      type: object
      required: [agent, secret_hash, expires]
      properties: {agent: {type: string}, secret_hash: {$ref: "#/components/schemas/Hash"}, expires: {type: string, format: date-time}}
    Answer:
      type: object
      required: [approval, fingerprint, approve]
      properties: {approval: {type: string}, fingerprint: {$ref: "#/components/schemas/Hash"}, approve: {type: boolean}, reason: {type: string}}
    Reinstatement: {type: object, required: [agent], properties: {agent: {type: string}}}
    Retirement:
      type: object
      required: [agent, identifier]
      properties: {agent: {type: string}, identifier: {$ref: "#/components/schemas/Identifier"}}
    Review:
      type: object
      required: [agent, identifier, owner]
      properties: {agent: {type: string}, identifier: {$ref: "#/components/schemas/Identifier"}, owner: {type: string}}
    Clearance:
      type: object
      required: [agent, finding]
      properties: {agent: {type: string}, finding: {type: integer, format: int64}, reason: {type: string}}
    Vouching:
      type: object
      required: [agent, key, holder]
      properties:
        agent: {type: string}
        key: {$ref: "#/components/schemas/Hash"}
        holder: {type: string, description: "pkcs11, awskms, gcpkms or azurekv"}
    Login: {type: object, required: [key], properties: {key: {type: string, description: As in authorized_keys}}}
    SignIn: {type: object, required: [secret_hash], properties: {secret_hash: {type: string, description: "Its SHA-256, in hexadecimal"}}}
    Logout: {type: object}
    Subscription: {type: object}
    Restoration:
      type: object
      required: [size, root, reason]
      properties: {size: {type: integer, format: int64}, root: {$ref: "#/components/schemas/TreeHash"}, reason: {type: string}}

    # What goes with a statement, and what comes of it.
    SignedPolicy:
      type: object
      required: [files]
      properties:
        statement: {type: string}
        signer: {type: string}
        files: {type: object, additionalProperties: {type: string, format: byte}}
        signoff: {$ref: "#/components/schemas/SignOff"}
        bundles: {type: array, items: {type: string, format: byte}, description: Sigstore's}
    SecretValue: {type: object, required: [salt, value], properties: {salt: {type: string}, value: {type: string}}}
    Enrolment: {type: object, properties: {history: {type: string, description: "The agent's Ockam change history, in hexadecimal"}}}
    Offline: {type: object, properties: {refresh_token: {type: string}}}
    Result:
      type: object
      required: [entry]
      properties:
        entry: {type: integer, format: int64}
        grant: {type: string, description: The ID of a new grant}
        enrolled: {type: boolean}
        grants: {type: integer, description: How many were revoked}
        released: {type: boolean, description: An approval has met its quorum}
        destinations: {type: array, items: {type: string}}
        warnings: {type: array, items: {type: string}}
        login: {$ref: "#/components/schemas/LoggedIn"}
    LoggedIn:
      type: object
      required: [person, expires]
      properties: {person: {type: string}, groups: {type: array, items: {type: string}}, expires: {type: string, format: date-time}}

    # The server and its policy.
    Server:
      type: object
      required: [identifier, history, channel, log_key, policy]
      properties:
        identifier: {type: string, description: As statements name it}
        console: {type: string, description: "Its URL, if it has one"}
        history: {type: string, description: "The Ockam change history of its identity, in hexadecimal"}
        channel: {type: string, description: Where sidecars connect}
        log_key: {type: string, description: The verifier key of its checkpoints}
        policy: {$ref: "#/components/schemas/Policy"}
        idp: {$ref: "#/components/schemas/IdP"}
    Policy:
      type: object
      required: [version, hash, matrix, catalog, signed, stale]
      properties:
        version: {type: integer}
        hash: {$ref: "#/components/schemas/Hash"}
        matrix: {$ref: "#/components/schemas/Hash"}
        catalog: {$ref: "#/components/schemas/Hash"}
        signed: {type: string, format: date-time, description: Or last renewed}
        stale: {type: string, format: date-time, description: When it starts to deny everything}
    IdP:
      type: object
      required: [issuer, client_id, groups_claim, redirect, scopes]
      properties:
        issuer: {type: string}
        client_id: {type: string}
        acr: {type: array, items: {type: string}}
        trust_email: {type: boolean}
        groups_claim: {type: string}
        ca: {type: string, description: In PEM}
        redirect: {type: string}
        scopes: {type: array, items: {type: string}}
        offline: {type: boolean, description: The server has a use for a refresh token}
    Preview:
      type: object
      required: [requests, changed, grants]
      properties:
        requests: {type: integer, description: How many were decided again}
        since: {type: string, format: date-time}
        changed: {type: array, items: {$ref: "#/components/schemas/Changed"}}
        more: {type: integer, description: "Requests that would differ, for which changed has no room"}
        grants: {type: array, items: {$ref: "#/components/schemas/ChangedGrant"}}
    Changed:
      type: object
      description: Like requests whose outcome would differ.
      required: [agent, tool, action, active, draft, count, entries]
      properties:
        agent: {type: string}
        tool: {type: string}
        action: {type: string}
        active: {type: string}
        draft: {type: string}
        count: {type: integer}
        entries: {type: array, items: {type: integer, format: int64}, description: The last few}
    ChangedGrant:
      type: object
      required: [id, agent, person, loses, gains]
      properties:
        id: {type: string}
        agent: {type: string}
        person: {type: string}
        loses: {$ref: "#/components/schemas/Scopes"}
        gains: {$ref: "#/components/schemas/Scopes"}
        why: {type: string}
    Report:
      type: object
      required: [ok, profile, live, requirements]
      properties:
        ok: {type: boolean}
        profile: {type: string}
        live: {type: boolean}
        requirements: {type: array, items: {$ref: "#/components/schemas/Requirement"}}
    Requirement:
      type: object
      required: [id, title, pass, evidence, findings]
      properties:
        id: {type: string}
        title: {type: string}
        pass: {type: boolean}
        evidence: {type: string}
        findings: {type: array, items: {$ref: "#/components/schemas/Shortfall"}}
    Shortfall:
      type: object
      required: [cause, fix]
      properties: {cause: {type: string}, fix: {type: string}, file: {type: string}, line: {type: integer}}

    # Agents and their requests.
    Status:
      type: object
      required: [findings, reviews, agents, held, secrets]
      properties:
        findings: {type: integer, description: Those that are open}
        reviews: {type: integer, description: Agents that have lapsed or soon will}
        agents: {type: array, items: {$ref: "#/components/schemas/Agent"}, description: Those with a run}
        held: {type: integer}
        secrets: {type: array, items: {type: string}, description: What is wrong with those that the policy names}
        code: {type: array, items: {type: string}, description: "For an owner, the local tools whose files have changed"}
    Agent:
      type: object
      required: [name, identifier, owner, assurance, enrolled, key, keyed, basis, meaning, ephemeral, state, grants]
      properties:
        name: {type: string}
        identifier: {$ref: "#/components/schemas/Identifier"}
        owner: {type: string}
        assurance: {type: string}
        enrolled: {type: string, format: date-time}
        key: {$ref: "#/components/schemas/Hash"}
        keyed: {type: string, format: date-time, description: Since when it has had that key}
        basis: {type: string, description: "Of the assurance: none, evidence or statement"}
        meaning: {type: string, description: Who vouches for what}
        platform: {type: string}
        measurements: {type: object, additionalProperties: {type: string}}
        ephemeral: {type: boolean, description: It is a sub-agent}
        state: {type: string, description: "idle, running, lapsed or revoked"}
        reason: {type: string}
        grants: {type: array, items: {$ref: "#/components/schemas/Grant"}}
        review_due: {type: string, format: date-time}
        owner_left: {type: boolean}
        last_used: {type: string, format: date-time}
        findings: {type: array, items: {$ref: "#/components/schemas/Finding"}}
        sub_agents: {type: integer}
        fit: {type: array, items: {$ref: "#/components/schemas/Fit"}, description: Only for an agent that is asked for by name}
    Grant:
      type: object
      required: [id, hash, agent, person, scope, signed, expires, standing, through, runs]
      properties:
        id: {type: string}
        hash: {$ref: "#/components/schemas/Hash"}
        agent: {type: string}
        person: {type: string}
        scope: {$ref: "#/components/schemas/Scopes"}
        purpose: {type: string}
        signed: {type: string, format: date-time}
        expires: {type: string, format: date-time}
        max_depth: {type: integer}
        uses: {type: integer, format: int64}
        rate: {$ref: "#/components/schemas/Rate"}
        used: {type: integer, format: int64}
        standing: {type: boolean}
        pins: {type: object, additionalProperties: {type: string}}
        through: {type: array, items: {type: string}, description: The agents between the person and this one}
        runs: {type: array, items: {$ref: "#/components/schemas/Run"}}
        delegated: {type: array, items: {$ref: "#/components/schemas/Grant"}}
    Run:
      type: object
      required: [id, receipt_expires, isolated, assurance]
      properties:
        id: {type: string}
        receipt_expires: {type: string, format: date-time}
        isolated: {type: boolean}
        assurance: {type: string}
        serves: {type: boolean}
        lapsed: {type: string, description: Why}
    Finding:
      type: object
      required: [id, agent, time, detector, response, observed, expected, detail]
      properties:
        id: {type: integer, format: int64, description: The index of its entry}
        agent: {type: string}
        time: {type: string, format: date-time}
        detector: {type: string}
        response: {type: string, description: "alert, approval or revoke"}
        observed: {type: integer, format: int64}
        expected: {type: integer, format: int64, description: The most that would have been no finding}
        detail: {type: string}
    Fit:
      type: object
      required: [granted, calls, narrower]
      properties:
        granted: {type: string}
        calls: {type: integer, format: int64}
        last: {type: string, format: date-time}
        narrower: {$ref: "#/components/schemas/Scopes"}
    Approval:
      type: object
      required: [id, entry, held, expires, fingerprint, request, chain, needs, yours, may_deny]
      properties:
        id: {type: string}
        entry: {type: integer, format: int64}
        held: {type: string, format: date-time}
        expires: {type: string, format: date-time}
        fingerprint: {$ref: "#/components/schemas/Hash"}
        request: {$ref: "#/components/schemas/HeldRequest"}
        clipped: {type: boolean, description: The request's body is cut short}
        chain: {type: array, items: {$ref: "#/components/schemas/Grant"}, description: From the person's grant down}
        needs: {type: array, items: {$ref: "#/components/schemas/Need"}}
        risk: {type: string}
        touched: {type: array, items: {type: string}}
        findings: {type: array, items: {$ref: "#/components/schemas/Finding"}}
        may_deny: {type: boolean}
        yours: {type: boolean, description: The reader's approval would count now}
    HeldRequest:
      type: object
      required: [grant, tool, action, host, method, resource]
      properties:
        grant: {type: string}
        tool: {type: string}
        action: {type: string}
        host: {type: string}
        method: {type: string}
        resource: {type: string}
        also: {type: array, items: {$ref: "#/components/schemas/Part"}, description: What else it does}
        query: {type: string}
        content_type: {type: string}
        content_encoding: {type: string}
        body: {type: string, format: byte}
    Part: {type: object, required: [action, resource], properties: {action: {type: string}, resource: {type: string}}}
    Need:
      type: object
      required: [class, humans_decide, roles, quorum, approved_by]
      properties:
        class: {type: string}
        humans_decide: {type: string}
        roles: {type: array, items: {type: string}}
        quorum: {type: integer}
        exclude_grantor: {type: boolean}
        confirm: {type: string, description: push or ciba}
        approved_by: {type: array, items: {type: string}}
    Definition:
      type: object
      description: The part of an MCP tool's definition that a pin covers.
      additionalProperties: true
      properties: {name: {type: string}}

    # The log.
    Code:
      type: object
      required: [program, hashes]
      properties:
        program: {type: string}
        hashes: {type: object, description: By each path, additionalProperties: {type: string}}
        changed: {type: array, description: The first files that differ from the code which the tool has signed, items: {type: string}}
    Entry:
      type: object
      description: These are the fields that all types of entry share. docs/reference/log.md lists the types, and the further fields of each.
      additionalProperties: true
      required: [index, time, type, policy, matrix, catalog]
      properties:
        index: {type: integer, format: int64}
        time: {type: string, format: date-time}
        type: {type: string}
        agent: {type: string}
        identifier: {type: string}
        person: {type: string}
        grant: {type: string}
        run: {type: string}
        depth: {type: integer}
        tool: {type: string}
        action: {type: string}
        resource: {type: string}
        host: {type: string}
        method: {type: string}
        code: {type: string}
        rule: {type: string}
        detail: {type: string}
        rests_on: {$ref: "#/components/schemas/Grounds"}
        policy: {type: string}
        matrix: {type: string}
        catalog: {type: string}
    Grounds:
      type: object
      description: The indexes of the entries that another rests on.
      required: [policy]
      properties:
        policy: {type: integer, format: int64}
        renewal: {type: integer, format: int64}
        grant: {type: integer, format: int64}
        admission: {type: integer, format: int64}
        held: {type: integer, format: int64}
    Record:
      type: object
      required: [entry, hash, data]
      properties: {entry: {type: integer, format: int64}, hash: {$ref: "#/components/schemas/Hash"}, data: {type: string, format: byte}}
    ExportPart:
      type: object
      description: >-
        A record, or an entry with its leaf, or last the checkpoint. Records come before their entry, whose bytes must be kept as they
        are.
      properties:
        entry: {$ref: "#/components/schemas/Entry"}
        leaf: {$ref: "#/components/schemas/TreeHash"}
        record: {$ref: "#/components/schemas/Record"}
        successions: {type: array, items: {type: string}}
        checkpoint: {type: string}
    Story:
      type: object
      required: [index, summary, steps]
      properties: {index: {type: integer, format: int64}, summary: {type: string}, steps: {type: array, items: {$ref: "#/components/schemas/Step"}}}
    Step:
      type: object
      required: [label, entry, text]
      properties: {label: {type: string}, entry: {type: integer, format: int64}, text: {type: string}}
    Proof:
      type: object
      required: [index, entry, path, checkpoint]
      properties:
        index: {type: integer, format: int64}
        entry: {type: string, description: "The leaf, byte for byte"}
        records: {type: array, items: {$ref: "#/components/schemas/Record"}}
        path: {type: array, items: {$ref: "#/components/schemas/TreeHash"}}
        checkpoint: {type: string, description: A C2SP signed note}
        successions: {type: array, items: {type: string}, description: The notes by which each key of the log named the next}
    LogState:
      type: object
      required: [key, checkpoint]
      properties:
        key: {type: string, description: The log's first}
        checkpoint: {type: string, description: A C2SP signed note}
        successions: {type: array, items: {type: string}}
        proof: {type: array, items: {$ref: "#/components/schemas/TreeHash"}, description: That the checkpoint extends what was seen}
        owners: {type: array, items: {type: string}, description: "The fingerprints of their SSH keys, if nothing was seen"}
        owners_time: {type: string, format: date-time}
        changes: {type: array, items: {$ref: "#/components/schemas/SignOff"}, description: Those that changed the owners since what was seen}
        restored: {$ref: "#/components/schemas/SignOff"}
        restored_proof: {type: array, items: {$ref: "#/components/schemas/TreeHash"}}

    # The forms of other standards.
    JWK:
      type: object
      description: A public key, as in RFC 7517.
      additionalProperties: true
      required: [kty]
      properties: {kty: {type: string}, kid: {type: string}}
    KeySet: {type: object, required: [keys], properties: {keys: {type: array, items: {$ref: "#/components/schemas/JWK"}}}}
    OpenIDConfiguration:
      type: object
      required: [issuer, jwks_uri, response_types_supported, subject_types_supported, id_token_signing_alg_values_supported, claims_supported]
      properties:
        issuer: {type: string}
        jwks_uri: {type: string}
        response_types_supported: {type: array, items: {type: string}}
        subject_types_supported: {type: array, items: {type: string}}
        id_token_signing_alg_values_supported: {type: array, items: {type: string}}
        claims_supported: {type: array, items: {type: string}}
    OAuthMetadata:
      type: object
      required: [issuer, token_endpoint, response_types_supported, grant_types_supported, token_endpoint_auth_methods_supported]
      properties:
        issuer: {type: string}
        token_endpoint: {type: string}
        response_types_supported: {type: array, items: {type: string}}
        grant_types_supported: {type: array, items: {type: string}}
        authorization_grant_profiles_supported: {type: array, items: {type: string}}
        scopes_supported: {type: array, items: {type: string}}
        token_endpoint_auth_signing_alg_values_supported: {type: array, items: {type: string}}
        token_endpoint_auth_methods_supported: {type: array, items: {type: string}}
        jwks_uri: {type: string}
        dpop_signing_alg_values_supported: {type: array, items: {type: string}}
        introspection_endpoint: {type: string}
        introspection_endpoint_auth_methods_supported: {type: array, items: {type: string}}
    TokenRequest:
      type: object
      required: [grant_type]
      properties:
        grant_type: {type: string, enum: ["urn:ietf:params:oauth:grant-type:jwt-bearer", "urn:ietf:params:oauth:grant-type:token-exchange"]}
        subject_token: {type: string, description: "The agent's Verifiable Credential, in an exchange"}
        subject_token_type: {type: string, enum: ["urn:ietf:params:oauth:token-type:jwt"]}
        requested_token_type: {type: string, enum: ["urn:ietf:params:oauth:token-type:access_token"]}
        audience: {type: string, description: The tool's name}
        resource: {type: string, description: Or else its URL}
        assertion: {type: string, description: The ID-JAG}
        client_id: {type: string}
        client_secret: {type: string}
        client_assertion_type: {type: string, enum: ["urn:ietf:params:oauth:client-assertion-type:jwt-bearer"]}
        client_assertion: {type: string}
    Token:
      type: object
      required: [access_token, token_type, expires_in]
      properties: {access_token: {type: string}, issued_token_type: {type: string}, token_type: {type: string}, expires_in: {type: integer}, scope: {type: string}}
    OAuthError: {type: object, required: [error], properties: {error: {type: string}, error_description: {type: string}}}
    SignalError: {type: object, required: [err, description], properties: {err: {type: string}, description: {type: string}}}
    SubjectID:
      type: object
      description: An account, as in RFC 9493.
      properties:
        format: {type: string, description: email or iss_sub}
        iss: {type: string}
        sub: {type: string}
        email: {type: string}
        user: {$ref: "#/components/schemas/SubjectID"}
