
  - id: no-cards
    kind: regulatory
    text: Agents never read card details.
    when: startswith(lower(input.resource), "/cards")
    examples:
      denied:
        - {tool: billing, action: read, resource: /cards/7}
      allowed:
        - {tool: billing, action: read, resource: /invoices/7}
