package portal

import (
	"net/url"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/guard/oauth"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/wire/page"
)

func errNoSAMLProvider(name string) error {
	return refusal.NotFound("There is no SAML provider %.64q.", name)
}

// providerMetadata serves the document that describes Postern to a provider.
func (p *Portal) providerMetadata(v *web.Visit) error {
	name := v.PathValue("provider")
	provider := p.providers.Named(name)
	if provider == nil {
		return errNoSAMLProvider(name)
	}
	publisher, supported := provider.Connector.(connector.MetadataPublisher)
	if !supported {
		return errNoSAMLProvider(name)
	}
	document, mediaType, err := publisher.Metadata()
	if err != nil {
		return err
	}
	v.W.Header().Set("Content-Type", mediaType)
	_, _ = v.W.Write(document)
	return nil
}

// providerPostCallback handles a response that a provider posts, as SAML providers do. A browser does not send the
// SameSite=Lax flow cookie with a POST from another site, so Postern answers with a page that posts the form again from
// its own origin. Nothing is parsed or stored until then.
func (p *Portal) providerPostCallback(v *web.Visit) error {
	name := v.PathValue("provider")
	provider := p.providers.Named(name)
	if provider == nil {
		return errNoSAMLProvider(name)
	}
	callback, supported := provider.Connector.(connector.FormPostCallback)
	if !supported {
		return errNoSAMLProvider(name)
	}
	form := callback.CallbackForm()
	state := v.PostForm.Get(form.StateField)
	response := v.PostForm.Get(form.ResponseField)
	if state == "" || response == "" {
		return refusal.Invalid("Postern takes only a login that it asked %s for. Start at the page that you want, or at %s/login/%s.",
			provider.Label, p.env.Settings.URL, provider.Name)
	}
	if p.flowCookie(state).Get(v.Header) == "" && !v.PostForm.Has("reposted") {
		repost := oauth.Answer{
			URI:        form.URL,
			Parameters: map[string]string{form.StateField: state, form.ResponseField: response, "reposted": "1"},
		}
		return v.Show(formPostPage, page.View{Title: "Signing in", Data: repost})
	}
	v.Form = url.Values{form.ResponseField: {response}}
	return p.finishProvider(v, provider, state)
}
