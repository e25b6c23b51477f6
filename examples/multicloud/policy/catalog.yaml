schema: 1
constraints:
  - id: no-payroll
    kind: legal
    text: Agents do not touch the payroll bucket.
    when: startswith(input.resource, "acme-payroll/")
    examples:
      denied: [{tool: aws, action: "s3:GetObject", resource: acme-payroll/2026.csv}]
      allowed: [{tool: aws, action: "s3:GetObject", resource: acme-logs/2026/app.log}]
