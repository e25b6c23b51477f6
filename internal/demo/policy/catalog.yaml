schema: 1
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
