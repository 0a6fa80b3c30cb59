package saml

import (
	"context"
	"crypto/x509"
	"fmt"
	"slices"
	"time"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
	"github.com/postern/postern/forwardauth/internal/base/samldoc"
)

// expiryNotice is how long before its certificate expires a provider is likely to change its key.
const expiryNotice = 30 * 24 * time.Hour

// CheckHealth implements [connector.HealthChecker]. It reads the provider's metadata, as the first login would.
func (s *serviceProvider) CheckHealth(ctx context.Context) connector.Health {
	var health connector.Health
	name := s.settings.Name
	metadata, serverTime, err := s.metadata.read(ctx)
	if err != nil {
		const fix = `Check "metadata" and "ca", and that this machine may reach it; or get a new file from the provider.`
		health.Fail(connector.Describe(name+": its metadata will not do", err), fix)
		return health
	}
	health.ServerTime = serverTime
	const found = "%s has the metadata of %s. Only a login shows that the provider has Postern's, %s."
	health.Pass(fmt.Sprintf(found, name, metadata.EntityID, s.consumer.EntityID))
	if metadata.WantsSignedRequests {
		health.Warn(name+" asks for signed requests, and Postern signs none.", "If logins fail there, let Postern's requests go unsigned.")
	}
	// Metadata from a URL is reloaded automatically, but a file has to be replaced by the operator.
	if s.settings.MetadataIsFile() {
		s.warnOfExpiry(&health, metadata)
	}
	return health
}

func (s *serviceProvider) warnOfExpiry(health *connector.Health, metadata *samldoc.Metadata) {
	const fix = `Get a new file from the provider, or give "metadata" its URL.`
	name := s.settings.Name
	soon := s.env.Now().Add(expiryNotice)
	if metadata.CheckExpiry(soon) != nil {
		date := metadata.ValidUntil.Format(time.DateOnly)
		health.Warn(fmt.Sprintf("%s: its metadata expires on %s, and logins then stop.", name, date), fix)
	}
	latest := slices.MaxFunc(metadata.Certificates, func(a, b *x509.Certificate) int {
		return a.NotAfter.Compare(b.NotAfter)
	})
	if latest.NotAfter.Before(soon) {
		date := latest.NotAfter.Format(time.DateOnly)
		health.Warn(fmt.Sprintf("%s: its last certificate runs to %s. Logins stop when the provider changes its key.", name, date), fix)
	}
}
