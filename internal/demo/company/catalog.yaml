schema: 1

watch:
  denials: {over: 10, within: 1m, response: alert}
  rate: {over: 1000, within: 1m, times: 5, max: 10000, response: alert}
  delegation: {over: 200, within: 1m, response: approval}

constraints:
  - id: no-salaries
    kind: legal
    text: Agents never see what people are paid.
    when: startswith(lower(input.resource), "/docs/salaries")
    examples:
      denied:
        - {tool: wiki, action: read, resource: /docs/salaries}
      allowed:
        - {tool: wiki, action: read, resource: /docs/roadmap}

  - id: refund-cap
    kind: mission
    text: No refund is over 500.
    when: input.action == "refund"
    require: |
      is_number(input.args.total)
      input.args.total <= 500
    examples:
      denied:
        - {tool: billing, action: refund, args: {total: 501}}
      allowed:
        - {tool: billing, action: refund, args: {total: 20}}
