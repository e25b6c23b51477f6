# The people who can sign, and their roles. The matrix says what a role may do.
# Give an owner a second key, kept somewhere safe: only a key that is listed
# here can sign the next version of this file.
schema: 1
people:
