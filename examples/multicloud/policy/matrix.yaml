schema: 1
owners: [owner]
classes:
  read-logs:
    actions: ["aws:s3:GetObject", "aws:s3:ListBucket"]
    accountable: [analyst]
    humans_decide: Which logs an agent may read.
    require_presence: true
    autonomous: always
    max_grant: 8h
  report:
    actions: ["bigquery:write", "aws:s3:PutObject"]
    accountable: [analyst]
    humans_decide: Where a report goes, and each write while its person's account is at risk.
    require_presence: true
    autonomous: always
    max_risk: medium
    approval: {confirm: push}
    max_grant: 8h
