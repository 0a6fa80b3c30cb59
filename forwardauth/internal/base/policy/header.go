package policy

// Field is something about a caller that a header can hold.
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

// FieldNames spells each [Field] as a config does.
var FieldNames = []string{"user", "id", "email", "name", "groups", "roles", "assertion"}

// AssertionHeader is what a site's "assertion" adds.
const AssertionHeader = "Remote-Assertion"

// Header is one identity header that a site asks for.
type Header struct {
	Name  string // in net/http's canonical form
	Field Field
}

// Extra is what a site's application is told beyond the usual identity headers.
type Extra struct {
	Headers []Header
	Signed  bool // one of them holds the assertion
}

// Names reports whether an application could take a header for one of these. It
// takes any case and any separator: CGI reads X_User and X.User as X-User.
func (e *Extra) Names(name string) bool {
	if e == nil {
		return false
	}
	for _, header := range e.Headers {
		if spells(name, header.Name) {
			return true
		}
	}
	return false
}

func spells(sent, name string) bool {
	if len(sent) != len(name) {
		return false
	}
	for i := range len(name) {
		if plainByte(sent[i]) != plainByte(name[i]) {
			return false
		}
	}
	return true
}

func plainByte(c byte) byte {
	switch {
	case 'A' <= c && c <= 'Z':
		return c + 'a' - 'A'
	case 'a' <= c && c <= 'z', '0' <= c && c <= '9':
		return c
	}
	return '-'
}
