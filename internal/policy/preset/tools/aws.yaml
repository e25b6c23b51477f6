about: Amazon S3, through a role that the server assumes for each grant
example: aws:s3:GetObject BUCKET/**
cloud: aws
parameters:
  role: arn:aws:iam::123456789012:role/agents
  region: eu-west-1
classes:
  read: ["s3:Get*", "s3:List*", "sts:GetCallerIdentity"]
  write: ["s3:PutObject", "s3:PutObjectTagging", "s3:AbortMultipartUpload"]
  delete: ["s3:Delete*"]
tool: |
  kind: aws
  regions: [${region}]
  services: [s3, sts]
  credential: {role: "${role}"}
