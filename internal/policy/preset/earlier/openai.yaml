# The preset as policies of format 1 have it. tool add replaces an entry that is exactly this.
tool: |
  host: api.openai.com
  env: [OPENAI_API_KEY, CODEX_API_KEY]
  credential: {secret: openai-token}  # with a secret
  credential: {form: own}  # without a secret
  routes:
    - {match: POST /v1/chat/completions, action: model}
    - {match: POST /v1/completions, action: model}
    - {match: POST /v1/embeddings, action: model}
    - {match: POST /v1/responses**, action: model}
    - {match: GET /v1/responses, action: model}
    - {match: GET /v1/models**, action: model}
    - {match: POST /v1/realtime/**, action: credentials}
    - {match: POST /v1/chatkit/sessions, action: credentials}
    - {match: POST /v1/organization/**, action: credentials}
    - {match: GET /v1/realtime, action: model}
  also:  # without a secret
    - host: chatgpt.com  # without a secret
      credential: {form: own}  # without a secret
      routes:  # without a secret
        - {match: "* /backend-api/codex/**", action: model}  # without a secret
    - host: auth.openai.com  # without a secret
      credential: {form: own}  # without a secret
      routes:  # without a secret
        - {match: POST /oauth/token, action: model}  # without a secret
