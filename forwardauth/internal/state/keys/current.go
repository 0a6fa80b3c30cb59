package keys

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/token"
)

// Current holds the keys that a running server uses. A rotation or a restore replaces them.
// Code that has a Current can forge any credential, so give out a [Sealer] where that is enough.
type Current struct {
	keys atomic.Pointer[Keys]
}

// Set replaces the keys.
func (c *Current) Set(keys *Keys) {
	c.keys.Store(keys)
}

// Ring returns the signing keys.
func (c *Current) Ring() *token.Keyring {
	return c.keys.Load().Ring
}

// Verify is [token.Keyring.Verify] with the keys in force.
func (c *Current) Verify(kind token.Kind, raw string, now time.Time, into token.Payload) error {
	return c.Ring().Verify(kind, raw, now, into)
}

// Vault returns the key for encryption and MACs.
func (c *Current) Vault() *token.Vault {
	return c.keys.Load().Vault
}

// Sealer gives access to the vault for a fixed list of purposes, so that its holder cannot forge data for any other.
// Its methods panic for a purpose that is not on the list.
type Sealer struct {
	current  *Current
	purposes []string
}

// ForPurposes returns a Sealer for these purposes.
func (c *Current) ForPurposes(purposes ...string) Sealer {
	return Sealer{current: c, purposes: purposes}
}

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
func (s Sealer) MAC(purpose, message string) string {
	return s.vault(purpose).MAC(purpose, message)
}
