# Limits that hold whatever was granted or approved. An owner must sign this
# policy again within resign_every (behalf policy renew), or every call is denied.
schema: 1
resign_every: 24h

# What is unusual for an agent, and whether that is only noted (alert), has people
# approve its calls (approval), or revokes it. behalf finding list shows what was found.
watch:
  denials: {over: 50, within: 1m, response: alert}
  rate: {over: 1000, within: 1m, times: 5, max: 10000, response: alert}
  spread: {over: 1000, within: 10m, times: 5, response: alert}
  # An agent sends its model the whole conversation, images too, at every turn.
  volume: {over: 100 MB, within: 10m, times: 10, max: 1 GB, except: ["*:model"], response: approval}
  first_use: {actions: ["*:delete", "*:credentials"], response: alert}
  delegation: {over: 200, within: 1m, response: approval}
  machines: {response: alert}
  canary: {variable: BACKUP_ADMIN_TOKEN, response: revoke}

constraints:
#  - id: keep-out-of-billing
#    kind: mission
#    text: Agents stay out of billing.
#    when: startswith(lower(input.resource), "/billing")
#    examples:
#      denied:
#        - {tool: crm, action: read, resource: /billing/cards}
#      allowed:
#        - {tool: crm, action: read, resource: /contacts}
