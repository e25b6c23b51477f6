about: GitLab's API, and git over HTTPS
import: [GITLAB_TOKEN]
example: gitlab:read
tool: |
  host: gitlab.com
  env: [GITLAB_TOKEN]
  credential: {secret: gitlab-token}  # with a secret
  routes:
    - {match: "* /api/graphql", action: graphql}
    - {match: POST /api/**tokens, action: credentials}
    - {match: POST /api/**tokens/*/rotate, action: credentials}
    - {match: POST /api/**keys, action: credentials}
    - {match: POST /api/**runners, action: credentials}
    - {match: POST /api/**/reset_*_token, action: credentials}
    - {match: "* /api/**/triggers", action: credentials}
    - {match: GET /api/**/triggers/*, action: credentials}
    - {match: GET /api/**/variables, action: credentials}
    - {match: GET /api/**/variables/*, action: credentials}
    - {match: "* /oauth/**", action: credentials}
    - {match: "* /jwt/**", action: credentials}
    - {match: "* /api/**", encoded_slashes: true}
    - {match: POST /**/-/**, action: write}
    - {match: POST /**/git-upload-pack, action: read}  # without a secret
    - {match: POST /**/git-upload-pack, action: read, credential: {secret: gitlab-token, user: oauth2}}  # with a secret
    - {match: POST /**/git-receive-pack, credential: {secret: gitlab-token, user: oauth2}}  # with a secret
    - {match: GET /**/info/refs, credential: {secret: gitlab-token, user: oauth2}}  # with a secret
