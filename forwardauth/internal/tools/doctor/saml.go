package doctor

import (
	"context"
	"crypto/x509"
	"fmt"
	"slices"
	"time"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
)

// rolloverNotice is how long before its certificate ends a provider is likely to change its key.
const rolloverNotice = 30 * 24 * time.Hour

// checkSAML reads a provider's metadata, as a first login would.
func (d *Doctor) checkSAML(ctx context.Context, s *section, provider *connector.Provider) {
	metadata, theirs, err := provider.SAML().ReadMetadata(ctx)
	if err != nil {
		s.add(
			fail,
			"provider",
			provider.Name+": its metadata will not do: "+sentence(err),
			`Check "metadata" and "ca", and that this machine may reach it; or get a new file from the provider.`,
		)
		return
	}
	if !theirs.IsZero() {
		d.metClock("the provider "+provider.Name, theirs)
	}
	s.add(ok, "provider", fmt.Sprintf("%s has the metadata of %s. Only a login shows that the provider has Postern's, %s.",
		provider.Name, metadata.EntityID, provider.SAML().Consumer.EntityID), "")
	if metadata.WantsSignedRequests {
		s.add(
			warn,
			"provider",
			provider.Name+" asks for signed requests, and Postern signs none.",
			"If logins fail there, let Postern's requests go unsigned.",
		)
	}
	if !provider.MetadataIsFile() {
		return // renewed as logins need it
	}
	const fix = `Get a new file from the provider, or give "metadata" its URL.`
	soon := d.env.Now().Add(rolloverNotice)
	if metadata.Check(soon) != nil {
		s.add(
			warn,
			"provider",
			fmt.Sprintf("%s: its metadata expires on %s, and logins then stop.", provider.Name, metadata.ValidUntil.Format(time.DateOnly)),
			fix,
		)
	}
	last := slices.MaxFunc(metadata.Certificates, func(a, b *x509.Certificate) int { return a.NotAfter.Compare(b.NotAfter) })
	if last.NotAfter.Before(soon) {
		s.add(
			warn,
			"provider",
			fmt.Sprintf(
				"%s: its last certificate runs to %s. Logins stop when the provider changes its key.",
				provider.Name,
				last.NotAfter.Format(time.DateOnly),
			),
			fix,
		)
	}
}
