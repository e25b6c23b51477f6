# The hosts that agents can call. Any other is denied.
schema: 1
tools:
#  crm:
#    host: crm.example.com
#    credential: {secret: crm-token}    # then: behalf secret set crm-token
