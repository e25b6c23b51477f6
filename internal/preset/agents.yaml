# Coding agents, by their command. state is what each keeps in the home (a folder
# ends in /), moved_by the variable that puts it elsewhere, and models the tools
# that it can think with.
claude:
  state: [.claude/, .claude.json, .cache/claude-cli-nodejs/, .local/state/claude/]
  moved_by: CLAUDE_CONFIG_DIR
  models: [anthropic]
codex:
  state: [.codex/]
  moved_by: CODEX_HOME
  models: [openai]
aider:
  state: [.aider/]
  models: [anthropic, openai]
opencode:
  state: [.config/opencode/, .cache/opencode/, .local/share/opencode/, .local/state/opencode/]
  models: [anthropic, openai]
gemini:
  state: [.gemini/]
