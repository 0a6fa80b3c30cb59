package directory

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/postern/postern/forwardauth/internal/accounts/notify"
	"github.com/postern/postern/forwardauth/internal/base/clientaddr"
	"github.com/postern/postern/forwardauth/internal/base/plaintext"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/token"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

const (
	maxRequestsPerUser = 20
	maxNote            = 500
	maxRequestPath     = 1024
	requestLifetime    = 30 * 24 * time.Hour
	declinedLifetime   = 7 * 24 * time.Hour
	// The throttle lets a person collect no more than this, declined ones included.
	maxRequestsKept = maxRequestsPerUser + int(declinedLifetime/time.Hour) + maxRequestsPerUser
)

// AskForAccess files a request, once for each person and host.
func (d *Directory) AskForAccess(
	ctx context.Context,
	by audit.Actor,
	user *store.User,
	method string,
	target weburl.URL,
	note string,
) error {
	now := d.env.Now()
	request := &store.AccessRequest{
		ID:        uuid.NewString(),
		UserID:    user.ID,
		Method:    cmp.Or(method, http.MethodGet),
		Host:      target.Host,
		Path:      cmp.Or(target.Path, "/"),
		Note:      plaintext.Clean(note, maxNote),
		Address:   clientaddr.Text(by.Address),
		CreatedAt: now,
		ExpiresAt: now.Add(requestLifetime),
	}
	if d.env.Snapshot().FindURL(target) == nil || len(request.Path) > maxRequestPath {
		return refusal.Invalid("That is not an address that is guarded here.")
	}
	if !policy.IsMethod(request.Method) {
		return refusal.Invalid("%.40q is not a method such as GET.", method)
	}
	return d.updateIn(ctx, store.OfUser(user.ID), func(tx *store.Tx) error {
		earlier, err := tx.AccessRequests().List(user.ID, maxRequestsKept)
		if err != nil {
			return err
		}
		open := 0
		for _, other := range earlier {
			switch {
			case other.Host == request.Host && !other.Declined:
				return nil
			case other.Host == request.Host:
				if err := tx.AccessRequests().Delete(other.ID); err != nil {
					return err
				}
			case !other.Declined:
				open++
			}
		}
		if open >= maxRequestsPerUser {
			return refusal.Conflict("You have %d open requests, which is the limit.", maxRequestsPerUser)
		}
		if err := d.limits.Ration(tx, store.Bucket{Name: "requests " + user.ID, Burst: maxRequestsPerUser, Refill: time.Hour}); err != nil {
			return err
		}
		if err := tx.AccessRequests().Save(request); err != nil {
			return err
		}
		if err := d.audit.Record(tx, by, "access.request", request.Host, request.Note); err != nil {
			return err
		}
		return d.notices.Post(tx, notify.Notice{
			Event: "access.request",
			User:  user.Name,
			Text:  user.Name + " asks for access to " + request.Host,
			URL:   d.env.Settings.URL + "/admin/requests",
		})
	})
}

// RequestsOf lists what a person has asked for and still lacks: waiting, or lately declined.
func (d *Directory) RequestsOf(ctx context.Context, user *store.User) ([]*store.AccessRequest, error) {
	requests, err := d.store.Read(ctx).AccessRequests().List(user.ID, maxRequestsKept)
	return slices.DeleteFunc(requests, func(request *store.AccessRequest) bool {
		site, verdict := d.judge(request, user)
		return site == nil || verdict.Outcome > policy.SignIn || !request.ExpiresAt.After(d.env.Now())
	}), err
}

// judge says how the request that was denied would fare now.
func (d *Directory) judge(request *store.AccessRequest, user *store.User) (*policy.Site, policy.Verdict) {
	site := d.env.Snapshot().FindHost(request.Host)
	address, _ := netip.ParseAddr(request.Address)
	return site, site.Decide(policy.Request{Method: request.Method, Path: request.Path, Address: address, Who: d.subjectOf(user)})
}

// OpenRequest is a request that waits for an admin.
type OpenRequest struct {
	*store.AccessRequest
	User   string
	Remedy Remedy
}

// OpenRequests lists the oldest.
func (d *Directory) OpenRequests(ctx context.Context, limit int) ([]OpenRequest, error) {
	r := d.store.Browse(ctx)
	requests, err := r.AccessRequests().List("", limit)
	open := make([]OpenRequest, len(requests))
	for i, request := range requests {
		user, err := r.Users().ByID(request.UserID)
		if err != nil {
			return nil, err
		}
		open[i] = OpenRequest{AccessRequest: request, User: user.Name, Remedy: d.remedyFor(request, user)}
	}
	return open, err
}

// Remedy is what granting a request would do.
type Remedy struct {
	Label string
	apply func(tx *store.Tx, by audit.Actor, until string) error // nil if nothing here would let the person in
}

// Possible reports whether the request can be granted.
func (r Remedy) Possible() bool { return r.apply != nil }

// remedyFor finds the narrowest grant: a rule for this one person if the site is
// stored, or else a team or a role that the file's rules admit.
func (d *Directory) remedyFor(request *store.AccessRequest, user *store.User) Remedy {
	snapshot := d.env.Snapshot()
	site, verdict := d.judge(request, user)
	switch {
	case verdict.Outcome > policy.SignIn:
		return Remedy{Label: "They have access by now", apply: func(*store.Tx, audit.Actor, string) error { return nil }}
	case verdict.Reason != policy.ReasonNoMatch:
		return Remedy{Label: "Not possible: " + verdict.Reason}
	case !snapshot.Site(site.Host).Declared:
		return d.allowUser(site, verdict.Level, user)
	}
	if verdict.Level.Allow != nil {
		for _, rule := range verdict.Level.Allow.Rules {
			if rule.Kind == policy.Group || rule.Kind == policy.Org ||
				rule.Kind == policy.Role && rule.Within == "" && rule.Value != config.AdminRole {
				return Remedy{
					Label: fmt.Sprintf("Gives them the %s %s", TeamNoun(rule.Kind), rule.Value),
					apply: func(tx *store.Tx, by audit.Actor, until string) error {
						return d.EditUser(tx, by, user, d.giving(rule.Kind, rule.Value, until))
					},
				}
			}
		}
		if slices.Contains(verdict.Level.Allow.Rules, policy.Rule{Kind: policy.Role, Value: config.AdminRole}) {
			return Remedy{
				Label: "Not possible here: this takes the role admin, which also opens these pages. Give it on the user's page, if you mean to",
			}
		}
	}
	return Remedy{Label: "Not possible here: the config file declares this site, and names no group or role to give"}
}

func (d *Directory) allowUser(site *policy.Site, level *policy.Level, user *store.User) Remedy {
	rule := policy.User + ":" + user.Name
	return Remedy{
		Label: fmt.Sprintf("Adds %s to %s%s", rule, site.Host, level.Place()),
		apply: func(tx *store.Tx, by audit.Actor, until string) error {
			rule := rule
			if until != "" {
				group, listed := guestGroup(site, level)
				if err := d.EditUser(tx, by, user, d.giving(policy.Group, group, until)); err != nil || listed {
					return err
				}
				rule = policy.Group + ":" + group
			}
			return d.saveSite(tx, by, Change, Named(site.Host), func(written *config.Site) error {
				list := &written.Allow
				if level != &site.Level {
					prefix, exact, regex := level.Entry()
					i := slices.IndexFunc(written.Paths, func(path config.Path) bool {
						return path.Prefix == prefix && path.Exact == exact && path.Regex == regex && slices.Equal(path.Methods, level.Methods)
					})
					if i < 0 {
						return errRulesChanged
					}
					list = &written.Paths[i].Allow
				}
				*list = append(*list, rule)
				return nil
			})
		},
	}
}

// guestGroup names the group through which people are let into one place for a while,
// since only a membership can end. A new name is random, so that no provider gives it.
func guestGroup(site *policy.Site, level *policy.Level) (name string, listed bool) {
	prefix := fmt.Sprintf("guests-of-%.60s-", strings.TrimPrefix(site.Host, "*."))
	if level.Allow != nil {
		for _, rule := range level.Allow.Rules {
			if rule.Kind == policy.Group && strings.HasPrefix(rule.Value, prefix) {
				return rule.Value, true
			}
		}
	}
	return prefix + strings.ToLower(token.Random()[:8]), false
}

var errRulesChanged = refusal.Conflict("The rules have changed since this page was shown. Look again.")

// AnswerRequest grants or declines a request. Shown, if given, is the label of
// the remedy that the admin agreed to; and until is when the grant ends.
func (d *Directory) AnswerRequest(ctx context.Context, by audit.Actor, id string, grant bool, shown, until string) error {
	return d.update(ctx, func(tx *store.Tx) error {
		request, err := tx.AccessRequests().ByID(id)
		if err == nil && request.Declined {
			err = store.ErrNotFound
		}
		if err != nil {
			return found(err, "open request", id)
		}
		user, err := tx.Users().ByID(request.UserID)
		if err != nil {
			return err
		}
		action := "access.decline"
		if grant {
			remedy := d.remedyFor(request, user)
			if !remedy.Possible() || shown != "" && shown != remedy.Label {
				return errRulesChanged
			}
			action = "access.grant"
			err = remedy.apply(tx, by, until)
			if err == nil {
				err = tx.AccessRequests().Delete(id)
			}
		} else {
			request.Declined = true
			request.ExpiresAt = d.env.Now().Add(declinedLifetime)
			err = tx.AccessRequests().Save(request)
		}
		if err != nil {
			return err
		}
		return d.audit.Record(tx, by, action, user.Name, request.Host)
	})
}
