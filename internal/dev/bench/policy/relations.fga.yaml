model: |
  model
    schema 1.1
  type person
  type agent
  type role
    relations
      define member: [person]
  type tool
    relations
      define user: [role#member]
      define actor: [agent:*]
tuples:
  - {user: "role:owner#member", relation: user, object: "tool:api"}
  - {user: "agent:*", relation: actor, object: "tool:api"}
