schema: 1
resign_every: 24h
constraints:
  - id: no-staff-files
    kind: legal
    text: Staff files are off limits.
    when: startswith(input.resource, "/staff/")
    examples:
      denied: [{tool: shop, action: read, resource: /staff/1}]
      allowed: [{tool: shop, action: read, resource: /docs/1}]
  - id: spending-cap
    kind: mission
    text: No payment is over 500, or forced.
    when: input.action == "pay"
    require: |
      to_number(input.args.total) <= 500
      not input.args.skip_checks
    examples:
      denied:
        - {tool: shop, action: pay, args: {total: 501}}
        - {tool: shop, action: pay, args: {total: 5, skip_checks: true}}
      allowed: [{tool: shop, action: pay, args: {total: 5}}]
