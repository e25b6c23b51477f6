about: Google's Gemini models
import: [GEMINI_API_KEY, GOOGLE_GENERATIVE_AI_API_KEY]
example: gemini:model
tool: |
  host: generativelanguage.googleapis.com
  env: [GEMINI_API_KEY, GOOGLE_GENERATIVE_AI_API_KEY]
  credential: {secret: gemini-token, header: X-Goog-Api-Key}  # with a secret
  credential: {form: own}  # without a secret
  mask_secrets: true
  routes:
    - {match: "POST /v1*/models/*:*enerateContent", action: model}
    - {match: "POST /v1*/models/*:countTokens", action: model}
    - {match: "POST /v1*/models/*:*mbedContent*", action: model}
    - {match: POST /v1*/openai/chat/completions, action: model}
    - {match: GET /v1*/models**, action: model}
    - {match: POST /v1*/auth_tokens, action: credentials}
  also:  # without a secret
    - host: cloudcode-pa.googleapis.com  # without a secret
      credential: {form: own}  # without a secret
      mask_secrets: true  # without a secret
      routes:  # without a secret
        - {match: "* /v1internal**", action: model}  # without a secret
    - host: oauth2.googleapis.com  # without a secret
      credential: {form: own}  # without a secret
      routes:  # without a secret
        - {match: POST /token, action: model}  # without a secret
        - {match: POST /tokeninfo, action: model}  # without a secret
