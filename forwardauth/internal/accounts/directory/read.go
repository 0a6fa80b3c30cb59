package directory

import (
	"context"
	"errors"

	"github.com/postern/postern/forwardauth/internal/state/store"
)

// User finds a user by name.
func (d *Directory) User(ctx context.Context, name string) (*store.User, error) {
	return d.findUser(d.store.Read(ctx), name)
}

// UserName returns a user's name, or "" if they are gone.
func (d *Directory) UserName(ctx context.Context, id string) (string, error) {
	return d.store.Browse(ctx).Users().NameOf(id)
}

// Users lists users by name.
func (d *Directory) Users(ctx context.Context, query store.UserQuery) ([]*store.User, error) {
	return d.store.Browse(ctx).Users().List(query)
}

// SearchUsers is Users that looks through no more than [store.ScanLimit].
func (d *Directory) SearchUsers(ctx context.Context, query store.UserQuery) (store.Found[*store.User], error) {
	return d.store.Browse(ctx).Users().Search(query)
}

// UsersAhead finds the likeliest matches beyond where a search's first page stopped, if it did.
func (d *Directory) UsersAhead(ctx context.Context, query store.UserQuery, stoppedAt string) ([]*store.User, error) {
	if query.After != "" || stoppedAt == "" {
		return nil, nil
	}
	query.After = stoppedAt
	return d.store.Browse(ctx).Users().SearchAhead(query)
}

// HasUsers reports whether there is any user.
func (d *Directory) HasUsers(ctx context.Context) (bool, error) {
	return d.store.Read(ctx).Users().Exist()
}

// Holdings is all by which one user can get in, beside a password.
type Holdings struct {
	Sessions []*store.Session // the logins that are live
	Offline  []*store.Session // those of offline grants
	Tokens   []*store.APIToken
	Factors  store.Factors
	Links    []*store.Identity
	// AwaitedBy is the provider that made the account over SCIM, until its first login.
	AwaitedBy string
}

// HoldingsOf returns a user's.
func (d *Directory) HoldingsOf(ctx context.Context, userID string) (Holdings, error) {
	r := d.store.Read(ctx)
	var held Holdings
	sessions, err := d.sessions.LiveOf(r, userID)
	if err != nil {
		return held, err
	}
	for _, s := range sessions {
		if s.Offline() {
			held.Offline = append(held.Offline, s)
		} else {
			held.Sessions = append(held.Sessions, s)
		}
	}
	if held.Tokens, err = r.APITokens().OfUser(userID); err != nil {
		return held, err
	}
	if held.Factors, err = r.Factors().OfUser(userID); err != nil {
		return held, err
	}
	if held.Links, err = r.Identities().OfUser(userID); err != nil {
		return held, err
	}
	record, err := r.SCIM().User(userID)
	if errors.Is(err, store.ErrNotFound) {
		return held, nil
	}
	if err != nil {
		return held, err
	}
	if record.AwaitsLogin {
		held.AwaitedBy = record.Provider
	}
	return held, nil
}

// Factors lists a user's second factors.
func (d *Directory) Factors(ctx context.Context, userID string) (store.Factors, error) {
	return d.store.Read(ctx).Factors().OfUser(userID)
}

// Team finds a group or an organisation.
func (d *Directory) Team(ctx context.Context, kind, name string) (*store.Team, error) {
	return d.findTeam(d.store.Read(ctx), kind, name)
}

// Teams lists the teams of one kind by name.
func (d *Directory) Teams(ctx context.Context, kind, search string, page store.Page) (store.Found[*store.Team], error) {
	return d.store.Browse(ctx).Teams().Search(kind, search, page)
}

// CountMembers counts a team's.
func (d *Directory) CountMembers(ctx context.Context, kind, name string) (int, error) {
	return d.store.Browse(ctx).Memberships().Count(kind, name)
}

// Token finds a token and its user. Given an ownerID, it must be that user's.
func (d *Directory) Token(ctx context.Context, ownerID, id string) (*store.APIToken, *store.User, error) {
	return d.findToken(d.store.Read(ctx), ownerID, id)
}

// Tokens lists API tokens by id: one user's, or with no userID everyone's.
func (d *Directory) Tokens(ctx context.Context, userID string, page store.Page) ([]*store.APIToken, error) {
	return d.store.Browse(ctx).APITokens().List(userID, page)
}

// Session finds a session and its user. Given an ownerID, it must be that user's.
func (d *Directory) Session(ctx context.Context, ownerID, id string) (*store.Session, *store.User, error) {
	return d.findSession(d.store.Read(ctx), ownerID, id)
}

// Sessions lists unexpired sessions by id: one user's, or with no userID everyone's.
func (d *Directory) Sessions(ctx context.Context, userID string, page store.Page) ([]*store.Session, error) {
	return d.store.Browse(ctx).Sessions().List(userID, d.env.Now(), page)
}

// Events lists the audit log, newest first.
func (d *Directory) Events(ctx context.Context, query store.EventQuery) (store.Found[*store.Event], error) {
	return d.store.Browse(ctx).Events().Search(query)
}

// FactorKinds returns, by user id, the kinds of second factor that some users have.
func (d *Directory) FactorKinds(ctx context.Context, users []*store.User) (map[string][]string, error) {
	ids := make([]string, len(users))
	kinds := map[string][]string{}
	for i, user := range users {
		ids[i] = user.ID
	}
	for _, kind := range []string{store.Passkey, store.TOTP} {
		holders, err := d.store.Browse(ctx).Factors().HoldersAmong(kind, ids)
		if err != nil {
			return nil, err
		}
		for _, id := range holders {
			kinds[id] = append(kinds[id], kind)
		}
	}
	return kinds, nil
}
