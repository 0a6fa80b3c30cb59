package config

import (
	"errors"
	"slices"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/samldoc"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
)

func validateSAML(at location, p *Provider) {
	if p.Type != SAML {
		if p.Metadata != "" {
			at.key("metadata").fail("has no effect on type %s: remove it, or use type saml", p.Type)
		}
		return
	}
	if p.Metadata == "" {
		at.key("metadata").fail("is missing: give the provider's SAML metadata, as a file or an https URL")
	} else {
		at.key("metadata").check(p.Metadata, checkMetadata(p))
	}
	for key, set := range map[string]bool{"recheck": p.Recheck > 0, "recheck_grace": p.RecheckGrace != 0} {
		if set {
			at.key(key).fail("has no effect on type saml, which cannot be asked about a person: remove it")
		}
	}
	p.Recheck = Off
	if usesEmail(p) && !p.TrustEmail && p.Claims.EmailVerified == "" {
		at.key("trust_email").warn("is not set, and SAML never says that an email is verified, so every email is dropped: " +
			"set it if people cannot choose theirs there")
	}
}

func checkMetadata(p *Provider) error {
	if p.MetadataIsFile() {
		_, err := samldoc.OpenMetadata(p.Metadata)
		return err
	}
	address, err := weburl.Parse(p.Metadata)
	if err != nil {
		return err
	}
	if address.Scheme != "https" && !weburl.IsLoopback(address.Host) {
		return errors.New("whoever could change it on the way could sign in as anyone; use https, or a file")
	}
	return nil
}

// usesEmail reports whether any of a provider's settings depends on email addresses.
func usesEmail(p *Provider) bool {
	return p.Claims.Email != "" || p.LinkByEmail || len(p.Domains)+len(p.DomainRoles) > 0 ||
		slices.ContainsFunc(p.Allow, func(text string) bool {
			rule, _ := policy.ParseRule(text)
			return rule.Kind == policy.Domain
		})
}
