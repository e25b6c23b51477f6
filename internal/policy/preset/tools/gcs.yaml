about: Google Cloud Storage, by workload identity federation
example: gcs:read /download/storage/v1/b/BUCKET/**
cloud: gcp
parameters:
  provider: projects/123456789/locations/global/workloadIdentityPools/behalf/providers/behalf
  service_account: agents@my-project.iam.gserviceaccount.com
tool: |
  host: storage.googleapis.com
  credential:
    provider: ${provider}
    service_account: ${service_account}
  encoded_slashes: true
  refuse_headers: [x-goog-copy-source, x-goog-acl]
  refuse_parameters: [acl, compose, predefinedAcl, predefinedDefaultObjectAcl, destinationPredefinedAcl]
  routes:
    - {match: "* /batch/**", action: bulk}
    - {match: POST /**/copyTo/**, action: bulk}
    - {match: POST /**/rewriteTo/**, action: bulk}
    - {match: POST /**/moveTo/**, action: bulk}
    - {match: POST /**/compose, action: bulk}
    - {match: POST /storage/*/projects/**, refuse: It would hand the agent an HMAC key.}
    - {match: PATCH /storage/*/b/*, action: credentials}
    - {match: PUT /storage/*/b/*, action: credentials}
    - {match: PUT /storage/*/b/**/iam, action: credentials}
    - {match: "* /storage/*/b/*/acl**", action: credentials}
    - {match: "* /storage/*/b/*/defaultObjectAcl**", action: credentials}
    - {match: "* /storage/*/b/*/o/*/acl**", action: credentials}
    - {match: "* /", refuse: It could hand the agent an HMAC key.}
