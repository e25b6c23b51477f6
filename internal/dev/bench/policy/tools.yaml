schema: 1
tools:
  api:
    host: api.test
    upstream: http://UPSTREAM
    credential: {secret: api-token}
    routes:
      - {match: POST /payments, action: write}
