about: the npm registry
import: [NPM_TOKEN, NODE_AUTH_TOKEN]
example: npm:read
tool: |
  host: registry.npmjs.org
  env: [NPM_TOKEN, NODE_AUTH_TOKEN]
  credential: {secret: npm-token}  # with a secret
  encoded_slashes: true
  routes:
    - {match: POST /-/npm/v1/security/**, action: read}
    - {match: "* /-/npm/v1/tokens**", action: credentials}
    - {match: "* /-/v1/login", action: credentials}
    - {match: PUT /-/user/**, action: credentials}
    - {match: PUT /**/-rev/*, action: delete}
