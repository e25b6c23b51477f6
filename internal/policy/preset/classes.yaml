# The class that a preset's action gets if the matrix has none for it.
read: {humans_decide: What an agent may look at., autonomous: always, max_grant: 24h, max_depth: 3}
write: {humans_decide: What an agent may create or change., autonomous: always, max_grant: 8h, max_depth: 1}
delete: {humans_decide: Each thing that an agent would remove., autonomous: never, max_grant: 8h, max_depth: 0}
model: {humans_decide: Which agents may call a model and spend its budget., autonomous: always, max_grant: 24h, max_depth: 3}
graphql: {humans_decide: Which agents may use GraphQL. It can read or change or delete all that the token can., autonomous: always, max_grant: 2h, max_depth: 0}
credentials: {humans_decide: Each key or token that an agent would create., autonomous: never, max_grant: 8h, max_depth: 0}
serve: {humans_decide: Which agents may answer calls from other agents., autonomous: always, max_grant: 24h, max_depth: 0}
"*": {humans_decide: Which of this server's tools an agent may call. Nothing here tells reading from changing., autonomous: always, max_grant: 8h, max_depth: 1}
bulk: {humans_decide: Each copy or batch. It reaches objects that its path does not start with., autonomous: never, max_grant: 8h, max_depth: 0}
query: {humans_decide: Which agents may run jobs. One can read or change or delete all that the service account can., autonomous: always, max_grant: 2h, max_depth: 0}
