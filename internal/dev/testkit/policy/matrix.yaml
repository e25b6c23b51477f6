schema: 1
owners: [owner]
auditors: [auditor]
recheck_every: 60s
classes:
  read:
    actions: ["*:read"]
    accountable: [owner, developer]
    humans_decide: What is looked at.
    autonomous: always
    max_grant: 48h
    max_depth: 3
  write:
    actions: ["*:write"]
    accountable: [owner]
    humans_decide: What is changed.
    autonomous: always
    max_grant: 2h
    max_depth: 1
  pay:
    actions: ["shop:pay"]
    accountable: [owner]
    humans_decide: Payments over 50.
    autonomous: to_number(input.args.total) <= 50
    max_grant: 2h
  launch:
    actions: ["shop:launch"]
    accountable: [owner]
    humans_decide: Launches.
    autonomous: always
    min_assurance: hardware_key
    max_grant: 2h
  delete:
    actions: ["*:delete"]
    accountable: [owner]
    humans_decide: Each removal.
    autonomous: never
    max_grant: 2h
  serve:
    actions: ["*:serve"]
    accountable: [owner]
    humans_decide: Who answers other agents.
    autonomous: always
    max_grant: 2h
