# Who answers for each class of action, and when an agent may act alone.
# An action must satisfy every class that holds it, and is denied if none does.
schema: 1
owners: [owner]
recheck_every: 60s

classes:
  read:
    actions: ["*:read"]
    accountable: [owner]
    humans_decide: What an agent may look at.
    autonomous: always
    max_grant: 24h
    max_depth: 3

  write:
    actions: ["*:write"]
    accountable: [owner]
    humans_decide: What an agent may create or change.
    autonomous: always
    max_grant: 8h
    max_depth: 1

  model:
    actions: ["*:model"]
    accountable: [owner]
    humans_decide: Which agents may call a model and spend its budget.
    autonomous: always
    max_grant: 24h
    max_depth: 3

  connect:
    actions: ["*:connect"]
    accountable: [owner]
    humans_decide: Which tunnels an agent may open. What passes through one is not seen.
    autonomous: always
    max_grant: 8h
    max_depth: 1

  serve:
    actions: ["*:serve"]
    accountable: [owner]
    humans_decide: Which agents may answer calls from other agents.
    autonomous: always
    max_grant: 24h
    max_depth: 0

  credentials:
    actions: ["*:credentials"]
    accountable: [owner]
    humans_decide: Each key or token that an agent would create.
    autonomous: never
    max_grant: 8h
    max_depth: 0

  delete:
    actions: ["*:delete"]
    accountable: [owner]
    humans_decide: Each thing that an agent would remove.
    autonomous: never
    approval: {roles: [owner], quorum: 1, timeout: 5m}
    max_grant: 8h
    max_depth: 0
