schema: 1
constraints:
  - id: no-staff-files
    kind: legal
    text: Staff files are off limits.
    when: |
      input.tool == "api"
      startswith(input.resource, "/staff/")
    examples:
      denied: [{tool: api, action: read, resource: /staff/1}]
      allowed: [{tool: api, action: read, resource: /docs/1}]
  - id: spending-cap
    kind: mission
    text: No payment is over 500.
    when: input.action == "pay"
    require: to_number(input.args.total) <= 500
    examples:
      denied: [{tool: api, action: pay, args: {total: 501}}]
      allowed: [{tool: api, action: pay, args: {total: 5}}]
