
  - id: no-contracts
    kind: legal
    text: Agents stay out of customers' contracts.
    when: startswith(lower(input.resource), "/docs/contracts")
    examples:
      denied:
        - {tool: wiki, action: read, resource: /docs/contracts/7}
      allowed:
        - {tool: wiki, action: read, resource: /docs/roadmap}
