schema: 1
issuer: https://id.example.test/behalf
tools:
  aws:
    kind: aws
    regions: [eu-west-1]
    services: [s3]
    credential:
      role: arn:aws:iam::123456789012:role/agents
  bigquery:
    host: bigquery.googleapis.com
    credential:
      provider: projects/123456789/locations/global/workloadIdentityPools/behalf/providers/behalf
      service_account: agents@acme.iam.gserviceaccount.com
