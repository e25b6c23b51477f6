schema: 1
owners: [owner]
auditors: [auditor]

classes:
  read:
    actions: ["*:read"]
    accountable: [owner, engineer, finance]
    humans_decide: What an agent may look at.
    autonomous: always
    max_grant: 24h
    max_depth: 3

  write:
    actions: ["wiki:write", "tickets:write"]
    accountable: [owner, engineer]
    humans_decide: What an agent may create or change.
    autonomous: always
    max_grant: 24h
    max_depth: 1

  refund:
    actions: ["billing:refund"]
    accountable: [owner, finance]
    humans_decide: Each refund over 50.
    autonomous: |
      is_number(input.args.total)
      input.args.total <= 50
    approval: {roles: [owner, finance], timeout: 8h}
    max_grant: 24h

  delete:
    actions: ["*:delete"]
    accountable: [owner, engineer]
    humans_decide: Each thing that an agent would remove.
    autonomous: never
    approval: {roles: [owner, engineer], timeout: 8h}
    max_grant: 24h
