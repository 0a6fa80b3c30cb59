version: "2"
linters:
  default: standard
  enable: [bodyclose, errorlint, misspell, unconvert, unparam, usestdlibvars]
  settings:
    staticcheck:
      dot-import-whitelist: [github.com/postern/postern/forwardauth/internal/enginetest]
  exclusions:
    rules:
      # Tests read answers whole in one helper, and spell requests as they look on the wire.
      - {path: "_test\\.go|/enginetest/|^(integration/)?bench/", linters: [bodyclose, usestdlibvars, unparam]}
formatters:
  enable: [gofmt]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
