version: "2"

run:
  timeout: 30m
  build-tags: [trials]

linters:
  default: standard
  enable: [bodyclose, errorlint, gochecknoinits, gocritic, gosec, misspell, nilerr, nolintlint, unconvert]
  settings:
    errorlint:
      comparison: false # io.EOF is compared directly, as its contract says
    gosec:
      excludes:
        - G104 # errcheck's job
        - G115 # flags every integer conversion
        - G204 # running the command that a user names is the product
        - G304 # so is reading the files that they name
        - G703 # the same, by taint
        - G101 # takes any name with "credential" in it for a secret
        - G404 # math/rand serves only for jitter
    staticcheck:
      checks: [all, "-QF*"]
      dot-import-whitelist: [github.com/behalf-iam/behalf/internal/dev/testkit]
  exclusions:
    presets: [std-error-handling]
    rules:
      - path: _test\.go|internal/dev/testkit/
        linters: [bodyclose, errcheck, gosec]
      - text: "ST1003: .*IdP" # which it takes for Id and P
        linters: [staticcheck]

formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/behalf-iam/behalf]
