about: the Python Package Index
import: [PYPI_TOKEN, TWINE_PASSWORD, UV_PUBLISH_TOKEN]
example: pypi:read
tool: |
  host: pypi.org
  env: [TWINE_PASSWORD, UV_PUBLISH_TOKEN]  # with a secret
  also:
    - host: files.pythonhosted.org
    - host: upload.pypi.org  # with a secret
      credential: {secret: pypi-token, user: __token__}  # with a secret
