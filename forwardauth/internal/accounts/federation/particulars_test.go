package federation_test

import (
	"strings"
	"testing"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

func TestAppsAreToldAProvidersNamesAndPicture(t *testing.T) {
	idp := NewFakeProvider(t)
	w := NewWorld(t, idp.As("work"))
	told := func(b *Browser, scope string) []any {
		tokens := b.OAuthTokens(scope)
		info := w.API(tokens.Field("access_token"), "GET /userinfo", "").JSON()
		id := w.Verified(tokens.Field("id_token"))
		got := []any{info["given_name"], info["family_name"], info["picture"]}
		Equal(t, "the ID token", []any{id["given_name"], id["family_name"], id["picture"]}, got)
		return got
	}
	const photo = "https://cdn.example.com/sam.png?s=96"
	idp.Says(Object{"given_name": "Sam\n", "family_name": strings.Repeat("o", 300)})
	for picture, want := range map[string]any{
		"http://cdn.example.com/sam.png": nil, "javascript:alert(1)": nil, "data:image/png;base64,AAAA": nil, "https://sam:pw@cdn.example.com/": nil,
		photo + strings.Repeat("x", 1024): nil, photo: photo, photo + `"><b>`: photo + "%22%3E%3Cb%3E",
	} {
		idp.Says(Object{"picture": picture})
		Equal(t, picture, told(w.Through("work").Browser, "openid profile"), []any{"Sam", strings.Repeat("o", 200), want})
	}

	idp.Says(Object{"family_name": nil, "picture": photo})
	b := w.Through("work").Browser
	idp.Set(func() { idp.RefreshSendsNoID = true })
	w.Recheck("work")
	Equal(t, "after a re-check that is silent on them", told(b, "openid profile"), []any{"Sam", nil, photo})
	Equal(t, "without the scope", told(b, "openid email"), []any{nil, nil, nil})
	w.Change("sam@example.com", forwardauth.UserChange{Password: new(GoodPassword)})
	Equal(t, "once the account is a local one", told(w.SignedIn("sam@example.com"), "openid profile"), []any{nil, nil, nil})
}
