package login

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"go.uber.org/zap"
	"golang.org/x/oauth2"

	"github.com/postern/postern/forwardauth/internal/config"
	"github.com/postern/postern/forwardauth/internal/core"
	"github.com/postern/postern/forwardauth/internal/directory"
	"github.com/postern/postern/forwardauth/internal/policy"
	"github.com/postern/postern/forwardauth/internal/refusal"
	"github.com/postern/postern/forwardauth/internal/session"
	"github.com/postern/postern/forwardauth/internal/store"
	"github.com/postern/postern/forwardauth/internal/token"
	"github.com/postern/postern/forwardauth/internal/upstream"
)

const (
	tokensPurpose  = "provider tokens"
	idTokenPurpose = "provider ID token"
)

// WithProvider signs in a person for whom a provider vouches, and makes their
// account if this is their first login.
func (s *Service) WithProvider(ctx context.Context, v Visitor, p *upstream.Provider, profile *upstream.Profile, tokens *oauth2.Token) (Result, error) {
	proof := session.Proof{Provider: p.Name, ProviderSession: profile.SessionID, Methods: []string{"fed"}, At: profile.AuthenticatedAt}
	if profile.SecondFactor || p.TrustSecondFactor {
		proof.Methods, proof.SecondFactor = session.WithSecondFactor(proof.Methods, "fed"), true
	}
	if p.Logout && profile.IDToken != "" {
		var err error
		if proof.IDToken, err = s.Snapshot().Vault.Seal(idTokenPurpose, profile.IDToken); err != nil {
			return Result{}, err
		}
	}
	return s.attempt(ctx, "provider", func(tx *store.Tx) (Result, error) {
		if err := s.Ration(tx, store.Bucket{Name: "provider " + p.Name + " " + profile.Subject, Burst: 100, Refill: 10 * time.Second}); err != nil {
			return Result{}, err
		}
		link, user, err := linked(tx.Reader, p, profile.Subject)
		if err != nil {
			return Result{}, err
		}
		if !s.admits(p, profile) {
			if user != nil {
				err = s.withdraw(tx, link, user, `"allow" no longer admits them`)
			}
			name := cmp.Or(profile.Email, accountName(p, profile))
			return Result{}, cmp.Or(err, s.reject(tx, v, name, notAdmitted(p, profile, name)))
		}
		if user == nil {
			link = &store.Identity{Provider: p.Name, Subject: profile.Subject}
			user, err = s.firstLogin(tx, v, p, profile)
		} else {
			err = s.renew(tx, v.as(user.Name), p, profile, user)
		}
		if err != nil {
			return Result{}, err
		}
		link.UserID, link.DoubtAt = user.ID, time.Time{}
		if err := s.keepTokens(tx, p, link, tokens); err != nil {
			return Result{}, err
		}
		return s.admit(tx, v, user, proof)
	})
}

// linked returns the account of a provider's subject, or nils.
func linked(r *store.Reader, p *upstream.Provider, subject string) (*store.Identity, *store.User, error) {
	link, err := r.Identity(p.Name, subject)
	if errors.Is(err, store.ErrNotFound) {
		return nil, nil, nil
	}
	if err != nil {
		return nil, nil, err
	}
	user, err := r.User(link.UserID)
	return link, user, err
}

// admits applies the provider's allow list, to the provider's own names for things.
func (s *Service) admits(p *upstream.Provider, profile *upstream.Profile) bool {
	who := policy.Subject{Domain: profile.Domain, Groups: profile.Groups, Orgs: profile.Orgs}
	names := []string{profile.Subject, profile.Email}
	// A handle of digits could pass for another's id.
	if p.OpenToAll() && strings.Trim(profile.Handle, "0123456789") != "" {
		names = append(names, profile.Handle)
	}
	return slices.ContainsFunc(names, func(name string) bool {
		who.Name = policy.Fold(name)
		return p.Admission.Match(&policy.Request{Who: &who}) != ""
	})
}

func notAdmitted(p *upstream.Provider, profile *upstream.Profile, name string) error {
	return refusal.New(http.StatusForbidden, "%s knows you as %s, and that account may not sign in here.", p.Label, name).
		Because(fmt.Errorf(`provider %s: no rule in "allow" matches subject %q, verified email %q, domain %q or %d groups`,
			p.Name, profile.Subject, profile.Email, profile.Domain, len(profile.Groups)))
}

// ownedEmail returns the email if the provider runs its domain, or if the
// operator admitted that very address.
func ownedEmail(p *upstream.Provider, profile *upstream.Profile) string {
	if profile.Domain != "" || slices.Contains(p.Admission.Rules, policy.Rule{Kind: policy.User, Value: policy.Fold(profile.Email)}) {
		return profile.Email
	}
	return ""
}

// accountName is for someone without an email. The prefix keeps a person from
// choosing a name that a user: rule means for someone else.
func accountName(p *upstream.Provider, profile *upstream.Profile) string {
	candidates := []string{profile.Subject}
	if profile.HandleIsTheirs || p.Claims.Username != "" {
		candidates = []string{profile.Handle, profile.Subject}
	}
	for _, name := range candidates {
		if name != "" && policy.CheckUserName(p.Name+":"+name) == nil {
			return p.Name + ":" + name
		}
	}
	return p.Name + ":" + token.ShortHash(profile.Subject)
}

// firstLogin makes an account, or claims the one with the same email.
func (s *Service) firstLogin(tx *store.Tx, v Visitor, p *upstream.Provider, profile *upstream.Profile) (*store.User, error) {
	name := ownedEmail(p, profile)
	if name != "" {
		same, err := tx.UsersWithEmail(name)
		if err != nil {
			return nil, err
		}
		if len(same) > 0 {
			return same[0], s.claim(tx, v, p, profile, same)
		}
	}
	if policy.CheckUserName(name) != nil {
		name = accountName(p, profile)
		// A handle can pass to someone else, and subjects may differ in case alone.
		if _, err := tx.UserNamed(name); err == nil {
			name = p.Name + ":" + token.ShortHash(profile.Subject)
		}
	}
	edit, err := s.profileEdit(tx.Reader, p, profile, "")
	if err != nil {
		return nil, err
	}
	return s.AddUser(tx, v.as(name), name, withDefaultRoles(p, profile, edit))
}

func withDefaultRoles(p *upstream.Provider, profile *upstream.Profile, edit directory.Edit) directory.Edit {
	return func(user *store.User) error {
		user.Set(policy.Role, "", slices.Concat(user.Names(policy.Role), p.DefaultRoles, p.DomainRoles[profile.Domain]))
		return edit(user)
	}
}

// claim links an account that an admin prepared and nobody has used or, if the
// operator opted in, any person's.
func (s *Service) claim(tx *store.Tx, v Visitor, p *upstream.Provider, profile *upstream.Profile, same []*store.User) error {
	user := same[0]
	links, err := tx.Identities(user.ID)
	factors, factorsErr := tx.Factors(user.ID)
	tokens, tokensErr := tx.APITokensOf(user.ID)
	if err := errors.Join(err, factorsErr, tokensErr); err != nil {
		return err
	}
	prepared := user.PasswordHash == "" && len(links)+len(factors)+len(tokens) == 0
	// A second subject from one provider is someone who inherited the address.
	inherited := slices.ContainsFunc(links, func(link *store.Identity) bool { return link.Provider == p.Name })
	if len(same) > 1 || user.Service || inherited || !prepared && !p.LinkByEmail {
		return s.reject(tx, v, profile.Email, refusal.New(http.StatusForbidden,
			"An account for %s exists already and is not linked to this %s login. Sign in as you did before, or ask an administrator.", profile.Email, p.Label).
			Because(fmt.Errorf(`provider %s may not take over an account by email; see "link_by_email"`, p.Name)))
	}
	edit, err := s.profileEdit(tx.Reader, p, profile, user.ID)
	if err == nil {
		err = s.EditUser(tx, v.as(user.Name), user, withDefaultRoles(p, profile, edit))
	}
	if err != nil {
		return err
	}
	return s.Audit(tx, v.as(user.Name), "user.link", user.Name, p.Name)
}

func (s *Service) renew(tx *store.Tx, by core.Actor, p *upstream.Provider, profile *upstream.Profile, user *store.User) error {
	edit, err := s.profileEdit(tx.Reader, p, profile, user.ID)
	if err != nil {
		return err
	}
	return s.EditUser(tx, by, user, edit)
}

// profileEdit copies what a provider says into an account. What admins gave stays.
func (s *Service) profileEdit(r *store.Reader, p *upstream.Provider, profile *upstream.Profile, userID string) (directory.Edit, error) {
	email, domain := ownedEmail(p, profile), profile.Domain
	if email != "" {
		// Applications key on the email, so nobody gets someone else's by changing their own.
		same, err := r.UsersWithEmail(email)
		if err != nil {
			return nil, err
		}
		if len(same) > 0 && !slices.ContainsFunc(same, func(other *store.User) bool { return other.ID == userID }) {
			email, domain = "", ""
		}
	}
	groups, err := s.teamNames(r, p, policy.Group, profile.Groups)
	orgs, orgsErr := s.teamNames(r, p, policy.Org, profile.Orgs)
	return func(user *store.User) error {
		if user.PasswordHash == "" { // or else the account is a local one, merely linked
			user.Email, user.Domain = email, domain
			user.DisplayName = cmp.Or(policy.CleanText(profile.DisplayName, policy.MaxDisplayName), user.DisplayName)
		}
		user.Set(policy.Group, p.Name, groups)
		user.Set(policy.Org, p.Name, orgs)
		user.Lapsed = false
		return nil
	}, errors.Join(err, orgsErr)
}

// teamNames prefixes a provider's teams. Where any stranger can found an
// organisation called "staff", a bare name counts only if the provider's allow
// list names it, and "org/team" only if no team from elsewhere has that name.
func (s *Service) teamNames(r *store.Reader, p *upstream.Provider, kind string, given []string) ([]string, error) {
	if len(given) > directory.MaxMemberships {
		return nil, refusal.Forbidden("%s lists more than %d groups for you, which is the limit.", p.Label, directory.MaxMemberships)
	}
	var names []string
	for _, name := range given {
		top, _, nested := strings.Cut(name, "/")
		named := slices.ContainsFunc(p.Admission.Rules, func(rule policy.Rule) bool {
			return (rule.Kind == policy.Group || rule.Kind == policy.Org) && strings.HasPrefix(rule.Value+"/", top+"/")
		})
		if p.OpenToAll() && p.GroupPrefix == "" && !named {
			team, err := r.Team(kind, name)
			if err != nil && !errors.Is(err, store.ErrNotFound) {
				return nil, err
			}
			if !nested || team != nil && team.Source != p.Name {
				s.Log.Debug(`a provider's team is ignored: name it in "allow", or set "group_prefix"`, zap.String("provider", p.Name), zap.String(kind, name))
				continue
			}
		}
		names = append(names, p.GroupPrefix+name)
	}
	return names, nil
}

// keepTokens saves the link, with what a re-check needs. Without new tokens the
// old ones stay: Google gives a refresh token at the first consent only.
func (s *Service) keepTokens(tx *store.Tx, p *upstream.Provider, link *store.Identity, tokens *oauth2.Token) (err error) {
	link.CheckAt = s.Now().Add(p.Recheck.Value())
	if p.Recheck == config.Off {
		link.Tokens = ""
	} else if tokens != nil {
		kept := oauth2.Token{RefreshToken: tokens.RefreshToken}
		if kept.RefreshToken == "" {
			kept.AccessToken = tokens.AccessToken
		}
		if link.Tokens, err = s.Snapshot().Vault.Seal(tokensPurpose, kept); err != nil {
			return err
		}
	}
	return tx.SaveIdentity(link)
}
