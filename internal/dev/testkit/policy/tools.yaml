schema: 1
tools:
  shop:
    host: shop.test
    upstream: UPSTREAM
    credential: {secret: shop-token}
    routes:
      - {match: POST /payments, action: pay}
      - {match: POST /launch, action: launch}
      - {match: GET /unclassed, action: unclassed}
  blog:
    host: blog.test
    upstream: UPSTREAM/blog
  translator: {kind: agent, host: translator.agent}
