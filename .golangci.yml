version: "2"
linters:
  default: standard
  enable:
    - bodyclose
    - errorlint
    - forbidigo
    - gocritic
    - lll
    - misspell
    - nakedret
    - revive
    - unconvert
    - unparam
    - usestdlibvars
  settings:
    forbidigo:
      analyze-types: true
      forbid:
        - pattern: ^context\.WithValue$
          msg: Pass an option as a parameter.
    gocritic:
      disable-all: true
      enabled-checks: [initClause, sloppyReassign, elseif, singleCaseSwitch, switchTrue, dupSubExpr, badCond]
    lll:
      line-length: 140
      tab-width: 1
    nakedret:
      max-func-lines: 0
    revive:
      rules:
        - name: context-as-argument
        - name: exported
          arguments: [disable-stuttering-check]
        - name: indent-error-flow
        - name: package-comments
        - name: superfluous-else
        - name: argument-limit
          arguments: [7]
    staticcheck:
      dot-import-whitelist: [github.com/postern/postern/forwardauth/internal/enginetest]
  exclusions:
    rules:
      # A group of aliases has one comment, and the public package documents each type.
      - path: internal/(base/policy/permission|state/config/config|accounts/directory/views)\.go
        text: "^exported: "
      # Tests read answers whole in one helper, and spell requests as they look on the wire.
      - path: "_test\\.go|/enginetest/|/ldaptest/|^(integration/)?(bench|rig)/"
        linters: [bodyclose, forbidigo, lll, revive, usestdlibvars, unparam]
formatters:
  enable: [gofmt]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
