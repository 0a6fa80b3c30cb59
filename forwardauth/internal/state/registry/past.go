package registry

import (
	"encoding/json"
	"errors"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

const pastName = "declarations"

// Past is what the store remembers of the config file. The file can change
// while no server runs, so this is how a role's or an app's end is noticed.
type Past struct {
	// Roles and Apps are those that the file had when a server last started.
	Roles policy.Roles       `json:"roles"`
	Apps  map[string]PastApp `json:"apps"`
	// MCP is the sites that had mcp in the file then.
	MCP []string `json:"mcp,omitempty"`
	// Offline is that setting, of the apps that had it in the file then.
	Offline map[string]config.Duration `json:"offline,omitempty"`
	// FormerRoles have former holders. Each has the permissions that it left with.
	FormerRoles policy.Roles `json:"former_roles"`
	// SignIn is the ways to sign in that the file had then.
	SignIn PastSignIn `json:"sign_in,omitzero"`
	// Recorded is false until a server has written this.
	Recorded bool `json:"recorded"`
}

// PastSignIn is the providers and the password setting of a config file.
type PastSignIn struct {
	// Revision grows with each change, and is 0 until a server has written this.
	Revision  int64                   `json:"revision"`
	Passwords bool                    `json:"passwords"`
	Providers map[string]PastProvider `json:"providers"`
}

// PastProvider is what the stored records of a provider depend on.
type PastProvider struct {
	GroupPrefix string `json:"group_prefix,omitempty"`
}

// PastApp tells one app of a name from another.
type PastApp struct {
	Secret string `json:"secret"` // a tag, which tells nothing about it
	Life   string `json:"life,omitempty"`
}

// ReadPast returns a Past that is the caller's to change.
func ReadPast(r *store.Reader) (Past, error) {
	past := Past{Roles: policy.Roles{}, Apps: map[string]PastApp{}, FormerRoles: policy.Roles{}}
	text, err := r.Metadata().Get(pastName)
	if err == nil && text != "" {
		err = json.Unmarshal([]byte(text), &past)
	}
	return past, err
}

// Save writes the past, if it differs from what is stored.
func (p Past) Save(tx *store.Tx) error {
	text, err := json.Marshal(p)
	stored, readErr := tx.Metadata().Get(pastName)
	if err := errors.Join(err, readErr); err != nil || stored == string(text) {
		return err
	}
	return tx.Metadata().Set(pastName, string(text))
}
