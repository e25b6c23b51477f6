about: GitHub's API, and git over HTTPS
import: [GITHUB_TOKEN, GH_TOKEN]
example: github:read /repos/OWNER/**
tool: |
  host: api.github.com
  env: [GITHUB_TOKEN, GH_TOKEN]
  credential: {secret: github-token}  # with a secret
  encoded_slashes: true
  routes:
    - {match: POST /graphql, action: graphql}
    - {match: POST /markdown, action: read}
    - {match: POST /user/*keys, action: credentials}
    - {match: POST /repos/*/*/keys, action: credentials}
    - {match: POST /repositories/*/keys, action: credentials}
    - {match: POST /app/installations/*/access_tokens, action: credentials}
    - {match: POST /**/actions/runners/*-token, action: credentials}
    - {match: POST /**/actions/runners/generate-jitconfig, action: credentials}
  also:
    - host: github.com
      credential: {secret: github-token, user: x-access-token}  # with a secret
      routes:
        - {match: POST /*/*/git-upload-pack, action: read}
    - host: uploads.github.com
      credential: {secret: github-token}  # with a secret
    - host: raw.githubusercontent.com
      credential: {secret: github-token}  # with a secret
    - host: codeload.github.com
