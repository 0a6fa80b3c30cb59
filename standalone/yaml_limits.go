package standalone

import (
	"fmt"

	"github.com/goccy/go-yaml/lexer"
	"github.com/goccy/go-yaml/token"
)

// Limits on a YAML file. Without them, a few lines could need gigabytes of memory.
const (
	maxDepth    = 32
	maxKeyBytes = 1024
	// Aliases may expand to freeAliased values, plus aliasedPerByte for each byte of the file.
	freeAliased    = 100_000
	aliasedPerByte = 10
	// bytesPerValue makes a long text count as several values.
	bytesPerValue = 100
)

// checkShape limits nesting depth and key length. It must run before the parser, which stores the full path of keys in
// every value. It tokenizes longer and longer prefixes of the text, because even the tokens of 16 MB of brackets would
// not fit in memory.
func checkShape(file, text string) error {
	for size := 16 << 10; ; size *= 4 {
		if line, fault := findLimitViolation(lexer.Tokenize(text[:min(size, len(text))])); fault != "" {
			return fmt.Errorf("%s:%d: %s", file, line, fault)
		}
		if size >= len(text) {
			return nil
		}
	}
}

func findLimitViolation(tokens token.Tokens) (line int, fault string) {
	var brackets int
	var columns []int // where each open block begins
	open := func(at *token.Token) {
		if brackets > 0 {
			return
		}
		for len(columns) > 0 && columns[len(columns)-1] >= at.Position.Column {
			columns = columns[:len(columns)-1]
		}
		columns = append(columns, at.Position.Column)
	}
	for i, current := range tokens {
		switch current.Type {
		case token.SequenceStartType, token.MappingStartType:
			brackets++
		case token.SequenceEndType, token.MappingEndType:
			brackets = max(brackets-1, 0)
		case token.SequenceEntryType, token.MappingKeyType:
			open(current)
		case token.MappingValueType:
			key := tokens[max(i-1, 0)]
			open(key)
			if len(key.Value) > maxKeyBytes {
				return current.Position.Line, fmt.Sprintf("a key is longer than %d bytes: put quotes around a value that holds a colon", maxKeyBytes)
			}
		}
		if brackets+len(columns) > maxDepth {
			return current.Position.Line, fmt.Sprintf("this is nested more than %d deep: check the indentation and the brackets", maxDepth)
		}
	}
	return 0, ""
}
