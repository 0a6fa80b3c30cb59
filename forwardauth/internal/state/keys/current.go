package keys

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/token"
)

// Current holds the keys in force, which a rotation or a restore replaces.
// Whoever has it can forge any credential.
type Current struct{ keys atomic.Pointer[Keys] }

// Set replaces the keys.
func (c *Current) Set(keys *Keys) { c.keys.Store(keys) }

// Ring returns the signing keys.
func (c *Current) Ring() *token.Keyring { return c.keys.Load().Ring }

// Verify is [token.Keyring.Verify] with the keys in force.
func (c *Current) Verify(kind token.Kind, raw string, now time.Time, into token.Payload) error {
	return c.Ring().Verify(kind, raw, now, into)
}

// Vault returns the key that seals and tags.
func (c *Current) Vault() *token.Vault { return c.keys.Load().Vault }

// Sealer is the vault for a few purposes, and so forges nothing of another's.
type Sealer struct {
	current  *Current
	purposes []string
}

// Only returns a Sealer for these purposes.
func (c *Current) Only(purposes ...string) Sealer { return Sealer{current: c, purposes: purposes} }

func (s Sealer) vault(purpose string) *token.Vault {
	if !slices.Contains(s.purposes, purpose) {
		panic("keys: this sealer is not for " + purpose)
	}
	return s.current.Vault()
}

// Seal is [token.Vault.Seal].
func (s Sealer) Seal(purpose string, value any) (string, error) {
	return s.vault(purpose).Seal(purpose, value)
}

// Open is [token.Vault.Open].
func (s Sealer) Open(purpose, sealed string, into any) error {
	return s.vault(purpose).Open(purpose, sealed, into)
}

// MAC is [token.Vault.MAC].
func (s Sealer) MAC(purpose, message string) string { return s.vault(purpose).MAC(purpose, message) }
