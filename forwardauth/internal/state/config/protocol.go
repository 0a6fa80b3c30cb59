package config

import "cmp"

// vetProtocol vets how the provider is spoken to.
func vetProtocol(a at, p *Provider) {
	if p.SpeaksOAuth() {
		a.key("client_id").require(p.ClientID, "copy it from the provider")
		vetEndpoints(a, p)
		return
	}
	p.Label = cmp.Or(p.Label, p.Name)
	for key, set := range map[string]bool{
		"issuer": p.Issuer != "", "client_id": p.ClientID != "", "client_secret": p.ClientSecret != "",
		"scopes": len(p.Scopes) > 0, "auth_params": len(p.AuthParams) > 0, "tenants": len(p.Tenants) > 0, "logout": p.Logout,
		"api_url": p.APIURL != "", "auth_url": p.AuthURL != "", "token_url": p.TokenURL != "", "userinfo_url": p.UserinfoURL != "",
	} {
		if set {
			a.key(key).fail("has no effect on type %s: remove it", p.Type)
		}
	}
}
