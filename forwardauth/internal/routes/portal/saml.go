package portal

import (
	"net/url"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/routes/openid"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/wire/page"
)

func (p *Portal) samlProvider(v *web.Visit) (*connector.Provider, error) {
	provider := p.providers.Named(v.PathValue("provider"))
	if provider == nil || provider.SAML() == nil {
		return nil, refusal.NotFound("There is no SAML provider %.64q.", v.PathValue("provider"))
	}
	return provider, nil
}

func (p *Portal) samlMetadata(v *web.Visit) error {
	provider, err := p.samlProvider(v)
	if err != nil {
		return err
	}
	document, err := provider.SAML().Consumer.Metadata()
	if err != nil {
		return err
	}
	v.W.Header().Set("Content-Type", "application/samlmetadata+xml")
	_, _ = v.W.Write(document)
	return nil
}

// samlCallback takes a provider's post. From another site it brings no SameSite=Lax
// cookie, so a page posts it again from here. Until then nothing is parsed or stored.
func (p *Portal) samlCallback(v *web.Visit) error {
	provider, err := p.samlProvider(v)
	if err != nil {
		return err
	}
	state := v.PostForm.Get("RelayState")
	response := v.PostForm.Get("SAMLResponse")
	switch {
	case state == "" || response == "":
		return refusal.Invalid("Postern takes only a login that it asked %s for. Start at the page that you want, or at %s/login/%s.",
			provider.Label, p.env.Settings.URL, provider.Name)
	case p.flowCookie(state).Get(v.Header) == "" && !v.PostForm.Has("reposted"):
		return v.Show(formPostPage, page.View{Title: "Signing in", Data: openid.Answer{
			URI:        provider.SAML().Consumer.URL.String(),
			Parameters: map[string]string{"RelayState": state, "SAMLResponse": response, "reposted": "1"},
		}})
	}
	v.Form = url.Values{"SAMLResponse": {response}}
	return p.finishProvider(v, provider, state)
}
