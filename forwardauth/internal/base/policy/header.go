package policy

// Field is an attribute of a caller that a header or a claim can hold.
type Field uint8

// The fields, in the order of [FieldNames].
const (
	UserField Field = iota
	IDField
	EmailField
	NameField
	GroupsField
	RolesField
	AssertionField
)

// FieldNames holds the name that a config uses for each [Field].
var FieldNames = []string{"user", "id", "email", "name", "groups", "roles", "assertion"}

// AssertionHeader is the header that the site setting "assertion" adds.
const AssertionHeader = "Remote-Assertion"

// Header is one identity header that a site asks for.
type Header struct {
	Name  string // in net/http's canonical form
	Field Field
}

// Extra lists the headers that a site's application gets in addition to the usual identity headers.
type Extra struct {
	Headers []Header
	Signed  bool // one of them holds the assertion
}

// Names reports whether an application could mistake a header for one of these. It ignores case and treats all
// separators alike, because CGI reads X_User and X.User as X-User.
func (e *Extra) Names(name string) bool {
	if e == nil {
		return false
	}
	for _, header := range e.Headers {
		if isSameHeader(name, header.Name) {
			return true
		}
	}
	return false
}

func isSameHeader(sent, name string) bool {
	if len(sent) != len(name) {
		return false
	}
	for i := range len(name) {
		if foldHeaderByte(sent[i]) != foldHeaderByte(name[i]) {
			return false
		}
	}
	return true
}

func foldHeaderByte(c byte) byte {
	switch {
	case 'A' <= c && c <= 'Z':
		return c + 'a' - 'A'
	case 'a' <= c && c <= 'z', '0' <= c && c <= '9':
		return c
	}
	return '-'
}
