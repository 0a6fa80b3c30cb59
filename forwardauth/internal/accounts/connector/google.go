package connector

import (
	"context"
	"strings"

	"golang.org/x/oauth2"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/state/config"
)

func (p *Provider) google() dialect {
	d := p.openID()
	d.again = "select_account"
	if p.Recheck != config.Off {
		d.params = map[string]string{"access_type": "offline"}
	}
	d.issuerOf = func(discovered string, c claims) (string, error) {
		// Google's tokens may leave the scheme out.
		if _, bare, _ := strings.Cut(discovered, "://"); c.text("iss") == bare {
			return bare, nil
		}
		return discovered, nil
	}
	// Anyone can open a consumer account under a company address, and keep it
	// after leaving. Only the signed "hd" claim says that the company runs it.
	d.adjust = func(_ context.Context, _ *oauth2.Token, c claims, profile *Profile) error {
		if profile.Email != "" && profile.Domain != "gmail.com" && profile.Domain != "googlemail.com" {
			profile.Domain = policy.Fold(c.text("hd"))
		}
		return nil
	}
	return d
}
