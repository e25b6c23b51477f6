about: Anthropic's models
import: [ANTHROPIC_API_KEY]
example: anthropic:model
tool: |
  host: api.anthropic.com
  env: [ANTHROPIC_API_KEY]  # with a secret
  env: [ANTHROPIC_API_KEY, ANTHROPIC_AUTH_TOKEN, CLAUDE_CODE_OAUTH_TOKEN]  # without a secret
  credential: {secret: anthropic-token, header: X-Api-Key}  # with a secret
  credential: {form: own}  # without a secret
  mask_secrets: true
  routes:
    - {match: POST /v1/messages, action: model}
    - {match: POST /v1/messages/count_tokens, action: model}
    - {match: GET /v1/models**, action: model}
    - {match: GET /api/**, action: model}
  also:
    - host: platform.claude.com
      credential: {form: own}  # without a secret
      routes:
        - {match: POST /v1/oauth/token, action: model}  # without a secret
        - {match: GET /v1/oauth/hello, action: model}
