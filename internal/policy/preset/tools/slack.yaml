about: Slack's Web API
import: [SLACK_BOT_TOKEN, SLACK_TOKEN]
example: slack:read
needs_secret: true
tool: |
  host: slack.com
  env: [SLACK_BOT_TOKEN, SLACK_TOKEN]
  credential: {secret: slack-token}
  # Slack takes any call as a GET or a POST, so only its name tells what it does.
  routes:
    - {match: "* /api/oauth.*", action: credentials}
    - {match: "* /api/apps.connections.open", action: credentials}
    - {match: "* /api/rtm.*", action: credentials}
    - {match: "* /api/tooling.tokens.*", action: credentials}
    - {match: "* /api/auth.revoke", action: credentials}
    - {match: "* /api/apps.manifest.create", action: credentials}
    - {match: "* /api/*.delete*", action: delete}
    - {match: "* /api/*Delete", action: delete}
    - {match: "* /api/auth.test", action: read}
    - {match: "* /api/*.list", action: read}
    - {match: "* /api/*.info", action: read}
    - {match: "* /api/*.get", action: read}
    - {match: "* /api/*.history", action: read}
    - {match: "* /api/*.replies", action: read}
    - {match: "* /api/conversations.members", action: read}
    - {match: "* /api/users.conversations", action: read}
    - {match: "* /api/users.lookupByEmail", action: read}
    - {match: "* /api/search.*", action: read}
    - {match: "* /**", action: write}
