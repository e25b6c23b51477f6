about: one account of Azure Blob Storage, by a federated credential
example: azure-blob:read /CONTAINER/**
cloud: azure
parameters:
  account: mystorage
  tenant: 00000000-0000-0000-0000-000000000000
  client_id: 00000000-0000-0000-0000-000000000000
tool: |
  host: ${account}.blob.core.windows.net
  credential:
    tenant: ${tenant}
    client_id: ${client_id}
    scopes: [https://storage.azure.com/.default]
  encoded_slashes: true
  refuse_headers: [x-ms-copy-source, x-ms-rename-source, x-ms-blob-public-access]
  routes:
    - {match: POST /**, refuse: A POST can return a key for signing URLs or run a batch.}
