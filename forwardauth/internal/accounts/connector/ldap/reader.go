package ldap

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	goldap "github.com/go-ldap/ldap/v3"

	"github.com/postern/postern/forwardauth/internal/state/config"
)

// pageSize is below the default size limits of Active Directory (1,000 entries) and OpenLDAP (500).
const pageSize = 250

const (
	anyEntry = "(objectClass=*)"
	// noAttributes requests entries without any attributes (RFC 4511, section 4.5.1.8).
	noAttributes = "1.1"
)

// reader is a connection that is bound as the service account. It never binds as anyone else.
type reader struct {
	*connection
	settings *config.Directory
	// rootDSE is the entry in which the server describes itself.
	rootDSE *goldap.Entry
	kind    *kind
	// attributes has the configured attribute names, with the defaults for this kind of directory filled in.
	attributes config.LDAPAttributes
	// idleTimer closes the connection if it stays idle.
	idleTimer *time.Timer
}

func (s *server) openReader(ctx context.Context) (*reader, error) {
	conn, err := s.connect(ctx)
	if err != nil {
		return nil, err
	}
	r := &reader{connection: conn, settings: s.settings}
	if err := r.run(ctx, r.initialize); err != nil {
		r.disconnect()
		return nil, err
	}
	return r, nil
}

// initialize binds as the service account, and detects the kind of directory.
func (r *reader) initialize() error {
	if err := r.bindServiceAccount(); err != nil {
		return err
	}
	rootDSE, err := r.readRootDSE()
	if err != nil {
		return err
	}
	r.rootDSE = rootDSE
	r.kind = kindOf(rootDSE)
	configured := r.settings.Attributes
	r.attributes = config.LDAPAttributes{
		ID:        cmp.Or(configured.ID, r.kind.idAttribute),
		Username:  cmp.Or(configured.Username, r.kind.usernameAttribute),
		Email:     cmp.Or(configured.Email, "mail"),
		Name:      cmp.Or(configured.Name, "displayName"),
		GroupName: cmp.Or(configured.GroupName, r.kind.groupNameAttribute),
	}
	return nil
}

func (r *reader) bindServiceAccount() error {
	if r.settings.BindDN == "" {
		return nil
	}
	err := r.Bind(r.settings.BindDN, r.settings.BindPassword)
	if goldap.IsErrorAnyOf(err, goldap.LDAPResultInvalidCredentials, goldap.LDAPResultInvalidDNSyntax) {
		return fmt.Errorf(`it refuses "bind_dn" and "bind_password": %w`, explain(err))
	}
	return explain(err)
}

// readRootDSE returns an empty entry if the server hides its root DSE. Only a standard directory can be set up to do so.
func (r *reader) readRootDSE() (*goldap.Entry, error) {
	result, err := r.Search(&goldap.SearchRequest{
		Scope:      goldap.ScopeBaseObject,
		Filter:     anyEntry,
		Attributes: []string{"supportedCapabilities", "supportedControl", "vendorName", "defaultNamingContext", "configurationNamingContext"},
	})
	if goldap.IsErrorAnyOf(err, goldap.LDAPResultNoSuchObject, goldap.LDAPResultInsufficientAccessRights) {
		return &goldap.Entry{}, nil
	}
	if err != nil {
		return nil, explain(err)
	}
	if len(result.Entries) == 0 {
		return &goldap.Entry{}, nil
	}
	return result.Entries[0], nil
}

// search returns at most limit entries under base. The result is truncated if more entries match than the limit, or than
// the server's own size limit.
func (r *reader) search(base, filter string, limit int, attributes ...string) (entries []*goldap.Entry, truncated bool, err error) {
	request := &goldap.SearchRequest{
		BaseDN:     base,
		Scope:      goldap.ScopeWholeSubtree,
		Filter:     filter,
		SizeLimit:  limit + 1,
		Attributes: attributes,
	}
	var result *goldap.SearchResult
	if limit > pageSize && r.supportsPaging() {
		result, err = r.SearchWithPaging(request, pageSize)
	} else {
		result, err = r.Search(request)
	}
	sizeLimitExceeded := goldap.IsErrorWithCode(err, goldap.LDAPResultSizeLimitExceeded)
	if err != nil && !sizeLimitExceeded {
		return nil, false, fmt.Errorf("searching %s: %w", base, explain(err))
	}
	if len(result.Entries) > limit {
		return result.Entries[:limit], true, nil
	}
	return result.Entries, sizeLimitExceeded, nil
}

func (r *reader) supportsPaging() bool {
	return slices.Contains(r.rootDSE.GetEqualFoldAttributeValues("supportedControl"), goldap.ControlTypePaging)
}

// explain replaces an LDAP result with a shorter error that names the usual cause. It returns any other error, or nil,
// unchanged.
func explain(err error) error {
	result, isResult := errors.AsType[*goldap.Error](err)
	if !isResult {
		return err
	}
	switch result.ResultCode {
	case goldap.ErrorNetwork:
		return result.Err
	case goldap.LDAPResultNoSuchObject:
		return errors.New(`it is not there, or "bind_dn" may not see it`)
	case goldap.LDAPResultReferral:
		return errors.New("another server holds it, and Postern follows no referral")
	case goldap.LDAPResultStrongAuthRequired, goldap.LDAPResultConfidentialityRequired:
		return errors.New(`it demands TLS: use ldaps:// or "start_tls"`)
	}
	message := strings.ToLower(goldap.LDAPResultCodeMap[result.ResultCode])
	if message == "" {
		message = fmt.Sprint("result ", result.ResultCode)
	}
	if detail := strings.Trim(result.Err.Error(), "\x00\n "); detail != "" {
		message += " (" + detail + ")"
	}
	return errors.New(message)
}

// equal returns an equality filter. To prevent injection, a value must enter a filter only through equal or fill, which
// escape it.
func equal(attribute, value string) string {
	return "(" + attribute + "=" + goldap.EscapeFilter(value) + ")"
}

// fill replaces placeholders in a filter with escaped values. The pairs alternate between a placeholder and its value.
// It makes a single pass, so a value is never taken for a placeholder.
func fill(template string, pairs ...string) string {
	var escaped []string
	for i := 0; i < len(pairs); i += 2 {
		escaped = append(escaped, pairs[i], goldap.EscapeFilter(pairs[i+1]))
	}
	return strings.NewReplacer(escaped...).Replace(template)
}

func allOf(filters ...string) string {
	return "(&" + strings.Join(filters, "") + ")"
}

func anyOf(filters ...string) string {
	return "(|" + strings.Join(filters, "") + ")"
}
