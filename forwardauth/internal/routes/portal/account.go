package portal

import (
	"net/url"

	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/accounts/login"
	"github.com/postern/postern/forwardauth/internal/base/language"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/state/store"
	"github.com/postern/postern/forwardauth/internal/wire/page"
)

var accountPage = page.New(templates, "account")

var accountNotices = map[string]string{
	"password": language.Phrase("Your password is changed, and every other session has ended."),
	"name":     language.Phrase("Your name is changed."),
	"mailed":   language.Phrase("A link is on its way to that address. Open it within an hour to confirm it."),
	"email":    language.Phrase("Your email address is changed."),
	"session":  language.Phrase("That session has ended."),
	"others":   language.Phrase("Every other session has ended."),
	"mcp":      language.Phrase("That MCP client is disconnected."),
	"token":    language.Phrase("That token is revoked."),
	"factor":   language.Phrase("That factor is removed."),
	"added":    language.Phrase("Your new factor is ready to use."),
}

// account is what the account page shows.
type account struct {
	User          *store.User
	Who           *policy.Subject
	HasPassword   bool
	OwnProfile    bool
	OnlyPasskeys  bool
	Mail          bool
	Directory     string // the label of the LDAP directory that holds the user's password
	PasskeysWork  bool
	Factors       store.Factors
	RecoveryCodes int
	CodesVersion  string
	CurrentID     string
	Sessions      []*store.Session
	Offline       []*store.Session
	MCP           []directory.MCPGrant
	Tokens        []*store.APIToken
	NewToken      string
	Form          url.Values
}

func (p *Portal) showAccount(v *web.Visit) error { return p.renderAccount(v, "", nil) }

// renderAccount renders the account page. If newToken is not empty, it is the secret of an API token that was just created.
func (p *Portal) renderAccount(v *web.Visit, newToken string, formErr error) error {
	user := v.Login.User
	held, err := p.directory.HoldingsOf(v.Context(), user.ID)
	if err != nil {
		return err
	}
	data := account{
		User:          user,
		Who:           p.sessions.Subject(v.Login),
		HasPassword:   p.sessions.HasUsablePassword(user),
		PasskeysWork:  p.logins.PasskeysAvailable(),
		Factors:       append(held.Factors.Of(store.Passkey), held.Factors.Of(store.TOTP)...),
		RecoveryCodes: len(held.Factors.Of(store.Recovery)),
		CurrentID:     v.Login.ID,
		Sessions:      held.Sessions,
		Offline:       held.Offline,
		Tokens:        held.Tokens,
		NewToken:      newToken,
		OnlyPasskeys:  user.SignIn.Passkey,
		OwnProfile:    login.CanEditProfile(user),
		Mail:          p.env.Settings.Notify.SMTP != nil && login.CanEditEmail(user),
		CodesVersion:  login.RecoveryVersion(held.Factors),
	}
	for _, link := range held.Links {
		if ldap := p.env.Settings.DirectoryNamed(link.Provider); ldap != nil {
			data.Directory = ldap.Label
		}
	}
	if data.MCP, err = p.directory.MCPGrantsOf(v.Context(), held.Sessions); err != nil {
		return err
	}
	data.Form = v.Unsaved(formErr)
	view := page.View{Title: "Your account", Nav: v.Nav("account"), Notice: accountNotices[v.Field("done")], Data: data}
	return v.ShowAfter(formErr, accountPage, view)
}

// backToAccount finishes a form submission. It shows err on the account page, or else redirects there with the notice named by done.
func (p *Portal) backToAccount(v *web.Visit, done string, err error) error {
	if err != nil {
		return p.renderAccount(v, "", err)
	}
	return v.To("/account?done=" + done)
}

func (p *Portal) changePassword(v *web.Visit) error {
	result, err := p.logins.ChangePassword(v.Context(), v.Visitor(), v.PostForm.Get("current_password"), v.PostForm.Get("password"))
	if err != nil {
		return p.renderAccount(v, "", err)
	}
	if result.Login == nil { // the new session needs a second factor
		return p.proceedHome(v, result)
	}
	err = p.setSessionCookies(v, result)
	return p.backToAccount(v, "password", err)
}

func (p *Portal) endOwnSession(v *web.Visit) error {
	return p.backToAccount(v, "session", p.directory.EndSession(v.Context(), v.Actor(), v.Login.UserID, v.PathValue("id")))
}

func (p *Portal) signOutEverywhere(v *web.Visit) error {
	if err := p.directory.SignOutEverywhere(v.Context(), v.Actor(), directory.Named(v.Login.User.Name)); err != nil {
		return err
	}
	p.clearCookies(v)
	return v.To("/")
}

func (p *Portal) createOwnToken(v *web.Visit) error {
	spec, err := v.TokenSpec()
	if err != nil {
		return p.renderAccount(v, "", err)
	}
	_, secret, err := p.directory.CreateToken(v.Context(), v.Actor(), directory.Named(v.Login.User.Name), spec)
	return p.renderAccount(v, secret, err)
}

func (p *Portal) revokeOwnToken(v *web.Visit) error {
	return p.backToAccount(v, "token", p.directory.RevokeToken(v.Context(), v.Actor(), v.Login.UserID, directory.Named(v.PathValue("id"))))
}

var emailPage = page.New(templates, "email")

func (p *Portal) setDisplayName(v *web.Visit) error {
	return p.backToAccount(v, "name", p.logins.SetDisplayName(v.Context(), v.Visitor(), v.Field("display_name")))
}

func (p *Portal) requestEmailChange(v *web.Visit) error {
	return p.backToAccount(v, "mailed", p.logins.RequestEmailChange(v.Context(), v.Visitor(), v.Field("email")))
}

// showEmailLink changes nothing, because a mail scanner may open the link before the user does.
func (p *Portal) showEmailLink(v *web.Visit) error {
	email, err := p.logins.EmailOfLink(v.Context(), v.Visitor(), v.Field("token"))
	if err != nil {
		return err
	}
	data := map[string]any{"Email": email, "User": v.Login.User.Name, "Token": v.Field("token")}
	return v.Show(emailPage, page.View{Title: "Confirm your email address", Data: data})
}

func (p *Portal) confirmEmail(v *web.Visit) error {
	return p.backToAccount(v, "email", p.logins.ConfirmEmail(v.Context(), v.Visitor(), v.Field("token")))
}
