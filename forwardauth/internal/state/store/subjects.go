package store

// The store's queries are grouped by subject. A [Reader] gives each subject's reader, as in r.Users().ByID(id).
// A [Tx] gives its writer, which can also read, as in tx.Users().Save(before, user).

// UserReader reads accounts.
type UserReader struct{ reader *Reader }

// Users returns the reader of accounts.
func (r *Reader) Users() UserReader {
	return UserReader{reader: r}
}

// UserWriter reads and changes accounts.
type UserWriter struct {
	UserReader
	tx *Tx
}

// Users returns the writer of accounts.
func (tx *Tx) Users() UserWriter {
	return UserWriter{UserReader: tx.Reader.Users(), tx: tx}
}

// MembershipReader reads memberships of groups, organisations and roles.
type MembershipReader struct{ reader *Reader }

// Memberships returns the reader of memberships of groups, organisations and roles.
func (r *Reader) Memberships() MembershipReader {
	return MembershipReader{reader: r}
}

// MembershipWriter reads and changes memberships of groups, organisations and roles.
type MembershipWriter struct {
	MembershipReader
	tx *Tx
}

// Memberships returns the writer of memberships of groups, organisations and roles.
func (tx *Tx) Memberships() MembershipWriter {
	return MembershipWriter{MembershipReader: tx.Reader.Memberships(), tx: tx}
}

// TeamReader reads groups and organisations.
type TeamReader struct{ reader *Reader }

// Teams returns the reader of groups and organisations.
func (r *Reader) Teams() TeamReader {
	return TeamReader{reader: r}
}

// TeamWriter reads and changes groups and organisations.
type TeamWriter struct {
	TeamReader
	tx *Tx
}

// Teams returns the writer of groups and organisations.
func (tx *Tx) Teams() TeamWriter {
	return TeamWriter{TeamReader: tx.Reader.Teams(), tx: tx}
}

// ProviderGroupReader reads the members of providers' groups.
type ProviderGroupReader struct{ reader *Reader }

// ProviderGroups returns the reader of the members of providers' groups.
func (r *Reader) ProviderGroups() ProviderGroupReader {
	return ProviderGroupReader{reader: r}
}

// ProviderGroupWriter reads and changes the members of providers' groups.
type ProviderGroupWriter struct {
	ProviderGroupReader
	tx *Tx
}

// ProviderGroups returns the writer of the members of providers' groups.
func (tx *Tx) ProviderGroups() ProviderGroupWriter {
	return ProviderGroupWriter{ProviderGroupReader: tx.Reader.ProviderGroups(), tx: tx}
}

// IdentityReader reads links between accounts and providers.
type IdentityReader struct{ reader *Reader }

// Identities returns the reader of links between accounts and providers.
func (r *Reader) Identities() IdentityReader {
	return IdentityReader{reader: r}
}

// IdentityWriter reads and changes links between accounts and providers.
type IdentityWriter struct {
	IdentityReader
	tx *Tx
}

// Identities returns the writer of links between accounts and providers.
func (tx *Tx) Identities() IdentityWriter {
	return IdentityWriter{IdentityReader: tx.Reader.Identities(), tx: tx}
}

// SCIMReader reads what providers have sent over SCIM.
type SCIMReader struct{ reader *Reader }

// SCIM returns the reader of what providers have sent over SCIM.
func (r *Reader) SCIM() SCIMReader {
	return SCIMReader{reader: r}
}

// SCIMWriter reads and changes what providers have sent over SCIM.
type SCIMWriter struct {
	SCIMReader
	tx *Tx
}

// SCIM returns the writer of what providers have sent over SCIM.
func (tx *Tx) SCIM() SCIMWriter {
	return SCIMWriter{SCIMReader: tx.Reader.SCIM(), tx: tx}
}

// DenialReader reads the deny rules that are kept for removed accounts.
type DenialReader struct{ reader *Reader }

// Denials returns the reader of the deny rules that are kept for removed accounts.
func (r *Reader) Denials() DenialReader {
	return DenialReader{reader: r}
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

// FactorReader reads second factors.
type FactorReader struct{ reader *Reader }

// Factors returns the reader of second factors.
func (r *Reader) Factors() FactorReader {
	return FactorReader{reader: r}
}

// FactorWriter reads and changes second factors.
type FactorWriter struct {
	FactorReader
	tx *Tx
}

// Factors returns the writer of second factors.
func (tx *Tx) Factors() FactorWriter {
	return FactorWriter{FactorReader: tx.Reader.Factors(), tx: tx}
}

// SessionReader reads sessions.
type SessionReader struct{ reader *Reader }

// Sessions returns the reader of sessions.
func (r *Reader) Sessions() SessionReader {
	return SessionReader{reader: r}
}

// SessionWriter reads and changes sessions.
type SessionWriter struct {
	SessionReader
	tx *Tx
}

// Sessions returns the writer of sessions.
func (tx *Tx) Sessions() SessionWriter {
	return SessionWriter{SessionReader: tx.Reader.Sessions(), tx: tx}
}

// GrantReader reads grants to apps and programs.
type GrantReader struct{ reader *Reader }

// Grants returns the reader of grants to apps and programs.
func (r *Reader) Grants() GrantReader {
	return GrantReader{reader: r}
}

// GrantWriter reads and changes grants to apps and programs.
type GrantWriter struct {
	GrantReader
	tx *Tx
}

// Grants returns the writer of grants to apps and programs.
func (tx *Tx) Grants() GrantWriter {
	return GrantWriter{GrantReader: tx.Reader.Grants(), tx: tx}
}

// APITokenReader reads API tokens.
type APITokenReader struct{ reader *Reader }

// APITokens returns the reader of API tokens.
func (r *Reader) APITokens() APITokenReader {
	return APITokenReader{reader: r}
}

// APITokenWriter reads and changes API tokens.
type APITokenWriter struct {
	APITokenReader
	tx *Tx
}

// APITokens returns the writer of API tokens.
func (tx *Tx) APITokens() APITokenWriter {
	return APITokenWriter{APITokenReader: tx.Reader.APITokens(), tx: tx}
}

// LinkReader reads one-time links.
type LinkReader struct{ reader *Reader }

// Links returns the reader of one-time links.
func (r *Reader) Links() LinkReader {
	return LinkReader{reader: r}
}

// LinkWriter reads and changes one-time links.
type LinkWriter struct {
	LinkReader
	tx *Tx
}

// Links returns the writer of one-time links.
func (tx *Tx) Links() LinkWriter {
	return LinkWriter{LinkReader: tx.Reader.Links(), tx: tx}
}

// DefinitionReader reads stored sites, roles and apps.
type DefinitionReader struct{ reader *Reader }

// Definitions returns the reader of stored sites, roles and apps.
func (r *Reader) Definitions() DefinitionReader {
	return DefinitionReader{reader: r}
}

// DefinitionWriter reads and changes stored sites, roles and apps.
type DefinitionWriter struct {
	DefinitionReader
	tx *Tx
}

// Definitions returns the writer of stored sites, roles and apps.
func (tx *Tx) Definitions() DefinitionWriter {
	return DefinitionWriter{DefinitionReader: tx.Reader.Definitions(), tx: tx}
}

// SigningKeyReader reads signing keys.
type SigningKeyReader struct{ reader *Reader }

// SigningKeys returns the reader of signing keys.
func (r *Reader) SigningKeys() SigningKeyReader {
	return SigningKeyReader{reader: r}
}

// SigningKeyWriter reads and changes signing keys.
type SigningKeyWriter struct {
	SigningKeyReader
	tx *Tx
}

// SigningKeys returns the writer of signing keys.
func (tx *Tx) SigningKeys() SigningKeyWriter {
	return SigningKeyWriter{SigningKeyReader: tx.Reader.SigningKeys(), tx: tx}
}

// MetadataReader reads facts about the installation itself.
type MetadataReader struct{ reader *Reader }

// Metadata returns the reader of facts about the installation itself.
func (r *Reader) Metadata() MetadataReader {
	return MetadataReader{reader: r}
}

// MetadataWriter reads and changes facts about the installation itself.
type MetadataWriter struct {
	MetadataReader
	tx *Tx
}

// Metadata returns the writer of facts about the installation itself.
func (tx *Tx) Metadata() MetadataWriter {
	return MetadataWriter{MetadataReader: tx.Reader.Metadata(), tx: tx}
}

// EventReader reads the audit log.
type EventReader struct{ reader *Reader }

// Events returns the reader of the audit log.
func (r *Reader) Events() EventReader {
	return EventReader{reader: r}
}

// EventWriter reads and changes the audit log.
type EventWriter struct {
	EventReader
	tx *Tx
}

// Events returns the writer of the audit log.
func (tx *Tx) Events() EventWriter {
	return EventWriter{EventReader: tx.Reader.Events(), tx: tx}
}

// OutboxReader reads messages that wait to be sent.
type OutboxReader struct{ reader *Reader }

// Outbox returns the reader of messages that wait to be sent.
func (r *Reader) Outbox() OutboxReader {
	return OutboxReader{reader: r}
}

// OutboxWriter reads and changes messages that wait to be sent.
type OutboxWriter struct {
	OutboxReader
	tx *Tx
}

// Outbox returns the writer of messages that wait to be sent.
func (tx *Tx) Outbox() OutboxWriter {
	return OutboxWriter{OutboxReader: tx.Reader.Outbox(), tx: tx}
}

// AccessRequestReader reads requests for access.
type AccessRequestReader struct{ reader *Reader }

// AccessRequests returns the reader of requests for access.
func (r *Reader) AccessRequests() AccessRequestReader {
	return AccessRequestReader{reader: r}
}

// AccessRequestWriter reads and changes requests for access.
type AccessRequestWriter struct {
	AccessRequestReader
	tx *Tx
}

// AccessRequests returns the writer of requests for access.
func (tx *Tx) AccessRequests() AccessRequestWriter {
	return AccessRequestWriter{AccessRequestReader: tx.Reader.AccessRequests(), tx: tx}
}

// ThrottleReader reads rate limits.
type ThrottleReader struct{ reader *Reader }

// Throttles returns the reader of rate limits.
func (r *Reader) Throttles() ThrottleReader {
	return ThrottleReader{reader: r}
}

// ThrottleWriter reads and changes rate limits.
type ThrottleWriter struct {
	ThrottleReader
	tx *Tx
}

// Throttles returns the writer of rate limits.
func (tx *Tx) Throttles() ThrottleWriter {
	return ThrottleWriter{ThrottleReader: tx.Reader.Throttles(), tx: tx}
}

// TallyReader reads the counts of the admins' overview.
type TallyReader struct{ reader *Reader }

// Tallies returns the reader of the counts of the admins' overview.
func (r *Reader) Tallies() TallyReader {
	return TallyReader{reader: r}
}

// TallyWriter reads and changes the counts of the admins' overview.
type TallyWriter struct {
	TallyReader
	tx *Tx
}

// Tallies returns the writer of the counts of the admins' overview.
func (tx *Tx) Tallies() TallyWriter {
	return TallyWriter{TallyReader: tx.Reader.Tallies(), tx: tx}
}

// ChangeReader reads the change log and the revocations.
type ChangeReader struct{ reader *Reader }

// Changes returns the reader of the change log and the revocations.
func (r *Reader) Changes() ChangeReader {
	return ChangeReader{reader: r}
}
