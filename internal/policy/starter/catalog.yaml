# Limits that hold whatever was granted or approved. An owner must sign this
# policy again within resign_every (behalf policy renew), or every call is denied.
schema: 1
resign_every: 24h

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
