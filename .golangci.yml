version: "2"
linters:
  default: standard
  enable: [bodyclose, errorlint, misspell, unconvert, unparam, usestdlibvars]
  exclusions:
    rules:
      # Tests read answers whole in one helper, and spell requests as they look on the wire.
      - {path: "_test\\.go|^(integration/)?bench/", linters: [bodyclose, usestdlibvars, unparam]}
formatters:
  enable: [gofmt]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
