// Package privilege decides what a credential may do to Postern itself, as opposed to the sites that Postern guards.
// The pages, the API and the command line all call [Credential.May], so they apply the same rules.
package privilege

import (
	"slices"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/config"
)

// RecentLogin is the maximum age of a sign-in that may create or change credentials.
const RecentLogin = 10 * time.Minute

// Action is a class of operations that need the same privilege.
type Action uint8

// The actions. The zero Action has the strictest requirements.
const (
	// MakeCredential is an admin creating a token, a password, a link or an app, or resetting second factors.
	MakeCredential Action = iota
	// TransferControl is an admin making another admin, or changing the email address that can reset an account.
	TransferControl
	// Administer is everything else that an admin does.
	Administer
	// MakeOwnToken is creating or changing one's own API token.
	MakeOwnToken
	// ChangeOwnLogin is changing one's own password or second factors.
	ChangeOwnLogin
	// ManageOwn is listing and ending one's own sessions and tokens.
	ManageOwn
)

// These are the refusals that a person can resolve by signing in again. The pages redirect to the sign-in for them.
var (
	ErrSecondFactorRequired = refusal.Forbidden("Admins must sign in with a second factor.")
	ErrRecentLoginRequired  = refusal.Forbidden("This needs a login from the last %d minutes. Sign in again.", int(RecentLogin.Minutes()))
)

// Credential describes the session or the token with which a request was made. The zero Credential may do nothing.
type Credential struct {
	UserID    string
	SessionID string // empty for an API token
	// IsXToken means that the session belongs to a program, which cannot be redirected to sign in again.
	IsXToken bool

	name              string
	operator          bool
	admin             bool
	needsSecondFactor bool
	restricted        bool
}

// Operator is the credential of someone who can open the store directly, and who may therefore do everything.
var Operator = Credential{operator: true}

// NewCredential describes a user's credential. The caller sets restricted if an application may have seen it.
func NewCredential(who *policy.Subject, userID, sessionID string, restricted bool) Credential {
	return Credential{
		UserID:            userID,
		SessionID:         sessionID,
		name:              who.Name,
		admin:             slices.Contains(who.Roles, config.AdminRole),
		needsSecondFactor: who.OwesFactor(),
		restricted:        restricted,
	}
}

// May returns nil if the credential may perform an action, and otherwise a refusal. For sensitive actions it calls
// isRecent, which reports whether the sign-in was recent, and used a second factor if the person has one.
func (c Credential) May(action Action, isRecent func() (bool, error)) error {
	isAPIToken := c.SessionID == ""
	needsAdmin := action == Administer || action == MakeCredential || action == TransferControl
	switch {
	case c.operator:
		return nil
	case c.restricted || c.UserID == "":
		return refusal.Forbidden("This token is held to certain hosts or to one app, and cannot call this part of the API.")
	case c.needsSecondFactor && action != ChangeOwnLogin && action != ManageOwn:
		// The exceptions let such an admin enrol a second factor, and end their own sessions and tokens.
		return ErrSecondFactorRequired
	case needsAdmin && !c.admin:
		return refusal.Forbidden("This needs the role admin. You are signed in as %s, who is not an admin.", c.name)
	case action == Administer || action == ManageOwn:
		return nil
	case action == TransferControl && c.IsXToken:
		return nil
	case isAPIToken && c.admin && action != ChangeOwnLogin:
		// An API token has no sign-in that could be recent. An admin's token is accepted, because automation needs it.
		return nil
	case isAPIToken:
		return refusal.Forbidden("A token cannot make or change tokens. Sign in with /api/login, or use the account page.")
	default:
		return requireRecentLogin(isRecent)
	}
}

func requireRecentLogin(isRecent func() (bool, error)) error {
	recent, err := isRecent()
	if err != nil {
		return err
	}
	if !recent {
		return ErrRecentLoginRequired
	}
	return nil
}
