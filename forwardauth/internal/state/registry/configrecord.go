package registry

import (
	"encoding/json"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

const configRecordName = "declarations"

// ConfigRecord is what the store records about the config file with which a server last started. The file can change
// while no server is running, so comparing it with this record is how the removal of a role or an app is detected.
type ConfigRecord struct {
	// Roles and Apps are those that the file declared.
	Roles policy.Roles         `json:"roles"`
	Apps  map[string]AppRecord `json:"apps"`
	// MCP lists the file's sites that had mcp enabled.
	MCP []string `json:"mcp,omitempty"`
	// Offline holds the "offline" setting of each of the file's apps that had one.
	Offline map[string]config.Duration `json:"offline,omitempty"`
	// FormerRoles are the removed roles that still have former holders, each with the permissions that it last had.
	FormerRoles policy.Roles `json:"former_roles"`
	// SignIn holds the file's sign-in methods.
	SignIn SignInRecord `json:"sign_in,omitzero"`
	// Recorded is false until a server has written this.
	Recorded bool `json:"recorded"`
}

// SignInRecord records the providers and the password setting of a config file.
type SignInRecord struct {
	// Revision grows with each change, and is 0 until a server has written this.
	Revision  int64                     `json:"revision"`
	Passwords bool                      `json:"passwords"`
	Providers map[string]ProviderRecord `json:"providers"`
}

// ProviderRecord records the settings on which a provider's stored memberships depend.
type ProviderRecord struct {
	GroupPrefix string `json:"group_prefix,omitempty"`
}

// AppRecord distinguishes an app from an earlier app with the same name.
type AppRecord struct {
	Secret string `json:"secret"`         // a MAC, which reveals nothing about the secret
	Life   string `json:"life,omitempty"` // a random value, renewed when the app may have been replaced
}

// ReadConfigRecord reads the record from the store. The caller may modify the result.
func ReadConfigRecord(r *store.Reader) (ConfigRecord, error) {
	record := ConfigRecord{Roles: policy.Roles{}, Apps: map[string]AppRecord{}, FormerRoles: policy.Roles{}}
	text, err := r.Metadata().Get(configRecordName)
	if err != nil {
		return record, err
	}
	if text == "" {
		return record, nil
	}
	err = json.Unmarshal([]byte(text), &record)
	return record, err
}

// Save writes the record if it differs from the stored one.
func (c ConfigRecord) Save(tx *store.Tx) error {
	text, err := json.Marshal(c)
	if err != nil {
		return err
	}
	stored, err := tx.Metadata().Get(configRecordName)
	if err != nil {
		return err
	}
	if stored == string(text) {
		return nil
	}
	return tx.Metadata().Set(configRecordName, string(text))
}
