# Coding agents, by their command. The type Agent says what each key means. Paths are
# within the person's home, and a folder of state ends in a slash.
claude:
  packages: ["@anthropic-ai/claude-code"]
  models: [anthropic]
  state: [.claude/, .claude.json]
  moved_by: CLAUDE_CONFIG_DIR
  hidden: [.claude.json.backup, .cache/claude-cli-nodejs]
  apart: [.claude/shell-snapshots, .claude/session-env, .claude/backups, .claude/ide]
  installed: [.claude/local]
  executed: [.claude.json, .claude/settings.json, .claude/hooks, .claude/commands, .claude/agents, .claude/skills, .claude/local/claude,
    .claude/plugins/installed_plugins.json, .claude/plugins/cache]
  logins:
    - {tool: anthropic, file: .claude/.credentials.json, stand_in: "{}"}
    - {tool: anthropic, file: .claude.json, drop: [primaryApiKey]}
    - {tool: anthropic, file: .claude/.claude.json, drop: [primaryApiKey]}
    - {tool: anthropic, file: .claude/settings.json, drop: [env.ANTHROPIC_API_KEY, env.ANTHROPIC_AUTH_TOKEN, env.CLAUDE_CODE_OAUTH_TOKEN]}
  background:
    - downloads.claude.ai
    - raw.githubusercontent.com/anthropics/claude-code/**
    - github.com/anthropics/claude-plugins-official*/**
    - github.com:22 # it looks whether SSH would do for that
    - api.anthropic.com/api/**
    - api.anthropic.com/v1/privacy-consents/**
    - api.anthropic.com/v1/mcp_servers
    - api.anthropic.com/mcp-registry/**
    - registry.npmjs.org/@anthropic-ai*claude-code
    - "*.datadoghq.com"
    - "*.sentry.io"
  resume: {words: [--continue], unless: [-c, --resume, -r]}

codex:
  packages: ["@openai/codex"]
  models: [openai]
  state: [.codex/]
  moved_by: CODEX_HOME
  apart: [.codex/tmp, .codex/shell_snapshots, .codex/app-server-control, .codex/app-server-daemon, .codex/packages/app-server-daemon]
  installed: [.codex/packages/standalone]
  executed: [.codex/config.toml, .codex/hooks.json, .codex/rules, .codex/plugins/cache, .codex/.env, .codex/packages/standalone/current]
  defaults:
    # Its daemon would end with the run, and takes a copy of the whole program.
    /etc/codex/config.toml: "[features]\ndaemon_auto_start = false\n"
  logins:
    - {tool: openai, file: .codex/auth.json, stand_in: '{"auth_mode": "apikey", "OPENAI_API_KEY": "${placeholder}"}', needed: true}
  background:
    - github.com/openai/plugins*/**
    - api.github.com/repos/openai/plugins**
    - api.github.com/repos/openai/codex/releases/**
    - raw.githubusercontent.com/openai/codex/**
    - registry.npmjs.org/@openai*codex
    - chatgpt.com/backend-api/plugins/**
    - chatgpt.com/backend-api/ps/**
    - chatgpt.com/backend-api/codex/models
    - chatgpt.com/backend-api/wham/**
    - ab.chatgpt.com
  resume: {words: [resume, --last], after: [exec, e]}

gemini:
  packages: ["@google/gemini-cli"]
  models: [gemini]
  state: [.gemini/]
  apart: [.gemini/tmp/bin]
  executed: [.gemini/settings.json, .gemini/.env, .gemini/extensions, .gemini/commands, .gemini/policies]
  logins:
    - {tool: gemini, file: .gemini/oauth_creds.json, stand_in: "{}"}
    - {tool: gemini, file: .gemini/gemini-credentials.json, stand_in: "\n"}
    - {tool: gemini, file: .gemini/.env, stand_in: "\n"}
    - {tool: gemini, file: .gemini/settings.json, change: {security.auth.selectedType: gemini-api-key}}
  background:
    - play.googleapis.com
    - www.googleapis.com/oauth2/v2/userinfo
    - registry.npmjs.org/@google*gemini-cli
    - github.com/microsoft/ripgrep-prebuilt/**
  resume: {words: [--resume, latest], unless: [-r]}

opencode:
  packages: [opencode-ai]
  models: [anthropic, openai, gemini]
  state: [.config/opencode/, .local/share/opencode/, .local/state/opencode/]
  hidden: [.cache/opencode]
  apart: [.config/opencode/node_modules, .local/share/opencode/bin]
  executed: [.config/opencode/opencode.json, .config/opencode/opencode.jsonc, .config/opencode/config.json, .config/opencode/plugin,
    .config/opencode/plugins, .config/opencode/tool, .config/opencode/tools, .config/opencode/command, .config/opencode/commands]
  logins:
    - {tool: anthropic, file: .local/share/opencode/auth.json, drop: [anthropic]}
    - {tool: openai, file: .local/share/opencode/auth.json, drop: [openai]}
    - {tool: gemini, file: .local/share/opencode/auth.json, drop: [google]}
  background:
    - opencode.ai
    - models.opencode.ai
    - models.dev
    - registry.npmjs.org/@opencode-ai*
    - registry.npmjs.org/opencode-*
    - api.github.com/repos/*/opencode/releases/**
    - github.com/BurntSushi/ripgrep/releases/**
  resume: {words: [--continue], unless: [-c, --session, -s], after: [run]}

aider:
  packages: [aider-chat]
  models: [anthropic, openai, gemini]
  state: [.aider/]
  settings: [.aider.conf.yml, .aider.model.settings.yml, .aider.model.metadata.json]
  executed: [.aider/oauth-keys.env]
  background:
    - raw.githubusercontent.com/BerriAI/litellm/**
    - pypi.org/pypi/aider-chat/json
    - "*.posthog.com"
    - openrouter.ai/api/v1/models
    - openaipublic.blob.core.windows.net
  resume: {words: [--restore-chat-history]}
