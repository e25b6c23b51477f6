schema: 1
tools:
  wiki:
    host: wiki.example
    upstream: UPSTREAM
    credential: {secret: wiki-token}
