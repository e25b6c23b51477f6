schema: 1
tools:
  wiki:
    host: wiki.example
    upstream: UPSTREAM
    credential: {secret: wiki-token}
  tickets:
    host: tickets.example
    upstream: UPSTREAM
    credential: {secret: tickets-token}
  billing:
    host: billing.example
    upstream: UPSTREAM
    credential: {secret: billing-token}
    routes:
      - {match: POST /refunds, action: refund}
