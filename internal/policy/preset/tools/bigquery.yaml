about: Google BigQuery, by workload identity federation
example: bigquery:read /bigquery/v2/projects/PROJECT/datasets/DATASET/**
cloud: gcp
parameters:
  provider: projects/123456789/locations/global/workloadIdentityPools/behalf/providers/behalf
  service_account: agents@my-project.iam.gserviceaccount.com
tool: |
  host: bigquery.googleapis.com
  credential:
    provider: ${provider}
    service_account: ${service_account}
  routes:
    - {match: "* /batch/**", action: bulk}
    - {match: POST /**/projects/*/jobs, action: query}
    - {match: PUT /**/projects/*/jobs, action: query}
    - {match: POST /**/projects/*/queries, action: query}
    - {match: "POST /**:setIamPolicy", action: credentials}
    - {match: "POST /**:getIamPolicy", action: read}
    - {match: PATCH /**/projects/*/datasets/*, action: credentials}
    - {match: PUT /**/projects/*/datasets/*, action: credentials}
