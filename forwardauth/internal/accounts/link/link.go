// Package link issues and checks one-time links: invitations, password links,
// password resets, email confirmations and the setup link.
//
// [Issue] creates a link. [Find] checks one and changes nothing, since a mail scanner may be the
// first to open it. [Use] consumes it, in the transaction that makes the change that the link is for.
//
// A link records what it depends on: its user, the address that it was mailed to and the admin
// who issued it. Code that removes one of those also deletes the link, so that undoing the
// removal does not bring the link back. Find checks the dependencies again.
package link

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/core"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// A refusal does not say which condition failed, since the visitor may be a stranger.
var (
	ErrInvalid           = refusal.NotFound("This link is wrong, has been used or has expired. Ask for a new one.")
	ErrInvalidInvitation = refusal.NotFound("This invitation is wrong, has been used or has expired. Ask for a new one.")
	ErrInvalidSetup      = refusal.NotFound("This setup link is wrong or no longer works. " +
		"While there are no users, Postern prints a new one each time it starts.")
)

// recipient says which address a link is mailed to. A link that is mailed ends when the account's address changes.
type recipient int

const (
	notMailed      recipient = iota
	accountAddress           // the one that the account has
	newAddress               // one that the account is to get
)

// rules are what the links of one purpose have in common.
type rules struct {
	path     string
	lifetime time.Duration
	// replacesEarlier says that a new link ends the user's earlier ones for the same purpose.
	replacesEarlier bool
	// hasUser is false for a link that works only while there are no users.
	hasUser  bool
	mailedTo recipient
	invalid  error
}

var purposes = map[store.LinkPurpose]rules{
	store.InvitationLink: {
		path:            "/invite",
		lifetime:        7 * 24 * time.Hour,
		replacesEarlier: true,
		hasUser:         true,
		mailedTo:        accountAddress,
		invalid:         ErrInvalidInvitation,
	},
	store.PasswordLink: {
		path:            "/password",
		lifetime:        72 * time.Hour,
		replacesEarlier: true,
		hasUser:         true,
		invalid:         ErrInvalid,
	},
	// Anyone can ask for a reset. If a new link replaced earlier ones, a stranger could spoil them.
	store.ResetLink: {
		path:     "/password",
		lifetime: time.Hour,
		hasUser:  true,
		mailedTo: accountAddress,
		invalid:  ErrInvalid,
	},
	store.EmailLink: {
		path:     "/account/email",
		lifetime: time.Hour,
		hasUser:  true,
		mailedTo: newAddress,
		invalid:  ErrInvalid,
	},
	// Each replica prints a setup link of its own, and all of them must work.
	store.SetupLink: {
		path:     "/setup",
		lifetime: 24 * time.Hour,
		invalid:  ErrInvalidSetup,
	},
}

// Request describes a link to issue.
type Request struct {
	Purpose store.LinkPurpose
	// User is nil for the setup link.
	User *store.User
	// NewEmail is the address that a [store.EmailLink] confirms.
	NewEmail string
	// Issuer is zero unless an admin makes the link with a session or a token.
	Issuer Issuer
}

// Issuer is the admin on whose authority a link is made.
type Issuer struct {
	UserID string
	// AdminUntil is when their role ends, or zero. The link expires no later.
	AdminUntil time.Time
}

// MayIssue reports whether a user can be the issuer of a link. A service account can, through its API token.
func MayIssue(user *store.User) bool {
	return user.Active() && slices.Contains(user.Names(policy.Role), config.AdminRole)
}

// Issue stores a new link and returns its URL. Only a hash of the secret is stored.
func Issue(tx *store.Tx, env *core.Env, request Request) (string, error) {
	rules, known := purposes[request.Purpose]
	if !known {
		return "", fmt.Errorf("unknown purpose of a link: %q", request.Purpose)
	}
	secret := token.Random()
	record := &store.Link{
		SecretHash: token.Hash(secret),
		Purpose:    request.Purpose,
		IssuerID:   request.Issuer.UserID,
		ExpiresAt:  env.Now().Add(rules.lifetime),
	}
	if rules.hasUser {
		record.UserID = request.User.ID
	}
	switch rules.mailedTo {
	case accountAddress:
		record.Email = request.User.Email
	case newAddress:
		record.Email = request.NewEmail
	case notMailed:
	}
	roleEnds := request.Issuer.AdminUntil
	if !roleEnds.IsZero() && roleEnds.Before(record.ExpiresAt) {
		record.ExpiresAt = roleEnds
	}

	if rules.replacesEarlier {
		if err := tx.Links().DeleteOfUserFor(record.UserID, record.Purpose); err != nil {
			return "", err
		}
	}
	if err := tx.Links().Save(record); err != nil {
		return "", err
	}
	return env.Settings.URL + rules.path + "?token=" + secret, nil
}

// Link is a valid link, as [Find] and [Use] return it.
type Link struct {
	Purpose store.LinkPurpose
	// User is nil for the setup link.
	User *store.User
	// Email is the address that the link was mailed to, if any.
	Email string
}

// Find returns the link with the given secret, if it is for one of the given purposes and everything
// that it depends on still exists. Otherwise it returns the refusal of the first purpose.
func Find(r *store.Reader, secret string, purpose store.LinkPurpose, others ...store.LinkPurpose) (*Link, error) {
	wanted, known := purposes[purpose]
	if !known {
		return nil, fmt.Errorf("unknown purpose of a link: %q", purpose)
	}
	record, err := r.Links().ByHash(token.Hash(secret))
	if errors.Is(err, store.ErrNotFound) {
		return nil, wanted.invalid
	}
	if err != nil {
		return nil, err
	}
	if record.Purpose != purpose && !slices.Contains(others, record.Purpose) {
		return nil, wanted.invalid
	}
	open, err := checkDependencies(r, record)
	if errors.Is(err, store.ErrNotFound) {
		return nil, wanted.invalid
	}
	return open, err
}

// checkDependencies returns [store.ErrNotFound] if something that a link depends on is gone.
func checkDependencies(r *store.Reader, record *store.Link) (*Link, error) {
	rules := purposes[record.Purpose]
	open := &Link{Purpose: record.Purpose, Email: record.Email}
	if !rules.hasUser {
		hasUsers, err := r.Users().Exist()
		if err != nil {
			return nil, err
		}
		if hasUsers {
			return nil, store.ErrNotFound
		}
		return open, nil
	}

	if record.IssuerID != "" {
		issuer, err := r.Users().ByID(record.IssuerID)
		if err != nil {
			return nil, err
		}
		if !MayIssue(issuer) {
			return nil, store.ErrNotFound
		}
	}
	user, err := r.Users().ByID(record.UserID)
	if err != nil {
		return nil, err
	}
	// An invitation from format 2 has no address on record.
	if rules.mailedTo == accountAddress && record.Email != "" && record.Email != user.Email {
		return nil, store.ErrNotFound
	}
	open.User = user
	return open, nil
}

// Use is like [Find], but also deletes the link and the user's other links for the same purpose.
// If the transaction fails afterwards, the link stays valid.
func Use(tx *store.Tx, secret string, purpose store.LinkPurpose, others ...store.LinkPurpose) (*Link, error) {
	open, err := Find(tx.Reader, secret, purpose, others...)
	if err != nil {
		return nil, err
	}
	if open.User == nil {
		err = tx.Links().DeleteAllFor(open.Purpose)
	} else {
		err = tx.Links().DeleteOfUserFor(open.User.ID, open.Purpose)
	}
	if err != nil {
		return nil, err
	}
	return open, nil
}

// EndMailed deletes the links that end when a user's address changes.
func EndMailed(tx *store.Tx, userID string) error {
	for purpose, rules := range purposes {
		if rules.mailedTo == notMailed {
			continue
		}
		if err := tx.Links().DeleteOfUserFor(userID, purpose); err != nil {
			return err
		}
	}
	return nil
}
