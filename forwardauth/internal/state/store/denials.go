package store

import (
	"time"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/token"
)

// Identifier recognises a removed person if a provider creates an account for them again.
// It is their subject, their SCIM externalId or userName, or their email address.
type Identifier struct {
	Provider string // empty for an email address
	Value    string
}

// hash returns the stored form, so that the store does not keep a removed person's address.
func (i Identifier) hash() string {
	return token.Hash(policy.Fold(i.Value))
}

type denialRow struct {
	provider       string
	identifierHash string
	rule           string
	endsAt         time.Time
}

var denials = table[denialRow]{
	name:    "postern_denials",
	columns: "provider, identifier_hash, rule, ends_at",
	key:     3,
	fields: func(d *denialRow) []any {
		return []any{&d.provider, &d.identifierHash, &d.rule, millis{Time: &d.endsAt}}
	},
}

// DenialReader reads the deny rules that are kept for removed accounts.
type DenialReader struct {
	reader *Reader
}

// Denials returns the reader of the deny rules that are kept for removed accounts.
func (r *Reader) Denials() DenialReader {
	return DenialReader{reader: r}
}

// For returns the unexpired denials that [DenialWriter.Replace] stored for any of the identifiers.
func (r DenialReader) For(identifiers []Identifier) ([]Membership, error) {
	var kept []Membership
	fields := func(i Identifier) []any { return []any{i.Provider, i.hash()} }
	err := inBatches(identifiers, []any{r.reader.now()}, fields, func(rows string, args []any) error {
		found, err := denials.all(r.reader, "WHERE (ends_at = 0 OR ends_at > $1) AND (provider, identifier_hash) IN (VALUES "+rows+")", args...)
		for _, row := range found {
			kept = append(kept, Membership{Kind: Denial, Name: row.rule, Source: FromAdmin, EndsAt: row.endsAt})
		}
		return err
	})
	return kept, err
}

// DenialWriter reads and changes the deny rules that are kept for removed accounts.
type DenialWriter struct {
	DenialReader
	tx *Tx
}

// Denials returns the writer of the deny rules that are kept for removed accounts.
func (tx *Tx) Denials() DenialWriter {
	return DenialWriter{DenialReader: tx.Reader.Denials(), tx: tx}
}

// Replace stores the denials of a removed person under each of their identifiers, in place of earlier ones.
// Each is a membership of the kind [Denial].
func (w DenialWriter) Replace(identifiers []Identifier, kept []Membership) error {
	w.tx.RequireScope(GlobalScope)
	for _, identifier := range identifiers {
		if identifier.Value == "" {
			continue
		}
		err := w.tx.exec("DELETE FROM postern_denials WHERE provider = $1 AND identifier_hash = $2", identifier.Provider, identifier.hash())
		if err != nil {
			return err
		}
		for _, denial := range kept {
			row := denialRow{provider: identifier.Provider, identifierHash: identifier.hash(), rule: denial.Name, endsAt: denial.EndsAt}
			if err := denials.put(w.tx, &row); err != nil {
				return err
			}
		}
	}
	return nil
}
