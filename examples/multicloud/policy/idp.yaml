# Add this to your people.yaml.
idp:
  issuer: https://acme.okta.com
  client_id: 0oaLogin
  trust_email: true
  public_url: https://behalf.example.test
  service: {client_id: 0oaService}
  risk_every: 30s
  groups:
    Compliance: [analyst]
