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
	"github.com/postern/postern/forwardauth/internal/state/throttle"
)

const (
	maxRequestsPerUser = 20
	maxNote            = 500
	maxRequestPath     = 1024
	requestLifetime    = 30 * 24 * time.Hour
	declinedLifetime   = 7 * 24 * time.Hour
	// maxRequestsKept is the most that the rate limit lets one person collect, declined requests included.
	maxRequestsKept = maxRequestsPerUser + int(declinedLifetime/time.Hour) + maxRequestsPerUser
)

// AccessRequests lists and answers the requests of people who were denied.
type AccessRequests struct {
	*backend
	accounts *Accounts
	sites    *Sites
	limits   *throttle.Limiter
}

func (s *AccessRequests) newRequest(
	by audit.Actor,
	user *store.User,
	method string,
	target weburl.URL,
	note string,
) (*store.AccessRequest, error) {
	now := s.env.Now()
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
	if s.env.Snapshot().FindURL(target) == nil || len(request.Path) > maxRequestPath {
		return nil, refusal.Invalid("That is not an address that is guarded here.")
	}
	if !policy.IsMethod(request.Method) {
		return nil, refusal.Invalid("%.40q is not a method such as GET.", method)
	}
	return request, nil
}

// add stores a request in place of a declined one for the same host. It does nothing if one for that host is open.
func (s *AccessRequests) add(tx *store.Tx, by audit.Actor, user *store.User, request *store.AccessRequest) error {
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
	if err := s.limits.Consume(tx, store.Bucket{Name: "requests " + user.ID, Burst: maxRequestsPerUser, Refill: time.Hour}); err != nil {
		return err
	}
	if err := tx.AccessRequests().Save(request); err != nil {
		return err
	}
	if err := s.audit.Record(tx, by, "access.request", request.Host, request.Note); err != nil {
		return err
	}
	return s.notices.Post(tx, notify.Notice{
		Event: "access.request",
		User:  user.Name,
		Text:  user.Name + " asks for access to " + request.Host,
		URL:   s.env.Settings.URL + "/admin/requests",
	})
}

// decideAgain decides the request that was denied by today's rules. The site is nil if none lists the host any more.
func (s *AccessRequests) decideAgain(request *store.AccessRequest, user *store.User) (*policy.Site, policy.Verdict) {
	site := s.env.Snapshot().FindHost(request.Host)
	address, _ := netip.ParseAddr(request.Address) // an unknown address matches no network
	who := s.accessReport().Subject(user)
	return site, site.Decide(policy.Request{Method: request.Method, Path: request.Path, Address: address, Who: who})
}

// admits reports whether a verdict lets the person in, at once or after a second factor.
func admits(verdict policy.Verdict) bool {
	return verdict.Outcome == policy.Allow || verdict.Outcome == policy.StepUp
}

// OpenRequest is a request that waits for an admin.
type OpenRequest struct {
	*store.AccessRequest
	User   string
	Remedy Remedy
}

// Open lists the oldest requests that wait.
func (s *AccessRequests) Open(ctx context.Context, limit int) ([]OpenRequest, error) {
	r := s.store.ReadForSearch(ctx)
	requests, err := r.AccessRequests().List("", limit)
	if err != nil {
		return nil, err
	}
	open := make([]OpenRequest, len(requests))
	for i, request := range requests {
		user, err := r.Users().ByID(request.UserID)
		if err != nil {
			return nil, err
		}
		open[i] = OpenRequest{AccessRequest: request, User: user.Name, Remedy: s.remedyFor(request, user)}
	}
	return open, nil
}

// Remedy is what granting a request would do.
type Remedy struct {
	Label string
	// apply is nil if nothing that an admin can do here would let the person in.
	apply func(tx *store.Tx, by audit.Actor, until string) error
}

// Possible reports whether the request can be granted.
func (r Remedy) Possible() bool {
	return r.apply != nil
}

// remedyFor finds the narrowest grant. That is a rule for this one person if the site is
// stored, or else a group, an organisation or a role that the config file's rules admit.
func (s *AccessRequests) remedyFor(request *store.AccessRequest, user *store.User) Remedy {
	site, verdict := s.decideAgain(request, user)
	switch {
	case admits(verdict):
		return Remedy{Label: "They have access by now", apply: func(*store.Tx, audit.Actor, string) error { return nil }}
	case verdict.Reason != policy.ReasonNoMatch:
		return Remedy{Label: "Not possible: " + verdict.Reason}
	case s.env.Snapshot().Site(site.Host).Declared:
		return s.remedyByMembership(verdict.Level, user)
	default:
		return s.remedyByRule(site, verdict.Level, user)
	}
}

func (s *AccessRequests) remedyByMembership(level *policy.Level, user *store.User) Remedy {
	var allow []policy.Rule
	if level.Allow != nil {
		allow = level.Allow.Rules
	}
	for _, rule := range allow {
		isTeam := rule.Kind == policy.Group || rule.Kind == policy.Org
		isOrdinaryRole := rule.Kind == policy.Role && rule.Within == "" && rule.Value != config.AdminRole
		if !isTeam && !isOrdinaryRole {
			continue
		}
		return Remedy{
			Label: fmt.Sprintf("Gives them the %s %s", TeamNoun(rule.Kind), rule.Value),
			apply: func(tx *store.Tx, by audit.Actor, until string) error {
				return s.accounts.EditUser(tx, by, user, s.accounts.giving(rule.Kind, rule.Value, until))
			},
		}
	}
	if slices.Contains(allow, policy.Rule{Kind: policy.Role, Value: config.AdminRole}) {
		return Remedy{Label: "Not possible here: this takes the role admin, which also opens these pages. " +
			"Give it on the user's page, if you mean to"}
	}
	return Remedy{Label: "Not possible here: the config file declares this site, and names no group or role to give"}
}

func (s *AccessRequests) remedyByRule(site *policy.Site, level *policy.Level, user *store.User) Remedy {
	apply := func(tx *store.Tx, by audit.Actor, until string) error {
		if until == "" {
			return s.addAllowRule(tx, by, site, level, userRule(user.Name))
		}
		// A rule cannot have an end, so the person joins a group for that time.
		group, isAllowed := guestGroup(site, level)
		if err := s.accounts.EditUser(tx, by, user, s.accounts.giving(policy.Group, group, until)); err != nil {
			return err
		}
		if isAllowed {
			return nil
		}
		return s.addAllowRule(tx, by, site, level, policy.Group+":"+group)
	}
	return Remedy{Label: fmt.Sprintf("Adds %s to %s%s", userRule(user.Name), site.Host, level.Place()), apply: apply}
}

// addAllowRule adds a rule to the allow list of a stored site, or of one of its paths.
func (s *AccessRequests) addAllowRule(tx *store.Tx, by audit.Actor, site *policy.Site, level *policy.Level, rule string) error {
	return s.sites.save(tx, by, Change, Named(site.Host), func(stored *config.Site) error {
		if level == &site.Level {
			stored.Allow = append(stored.Allow, rule)
			return nil
		}
		prefix, exact, regex := level.Entry()
		i := slices.IndexFunc(stored.Paths, func(path config.Path) bool {
			return path.Prefix == prefix && path.Exact == exact && path.Regex == regex && slices.Equal(path.Methods, level.Methods)
		})
		if i < 0 {
			return errRulesChanged
		}
		stored.Paths[i].Allow = append(stored.Paths[i].Allow, rule)
		return nil
	})
}

// guestGroup names the group through which people are let into one place for a while, and reports
// whether that place allows it already. A new name is random, so that no provider can give it.
func guestGroup(site *policy.Site, level *policy.Level) (name string, isAllowed bool) {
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

// Answer is an admin's decision about a request for access.
type Answer struct {
	ID    string
	Grant bool
	// ShownRemedy, if given, is the label of the remedy that the admin agreed to. Another remedy is refused.
	ShownRemedy string
	// Until is when the access ends, or empty for never.
	Until string
}

// Answer grants or declines a request.
func (s *AccessRequests) Answer(ctx context.Context, request Request, answer Answer) (Result, error) {
	change := func(tx *store.Tx) error {
		asked, err := tx.AccessRequests().ByID(answer.ID)
		if err != nil {
			return explainMissing(err, "open request", answer.ID)
		}
		if asked.Declined {
			return errMissing("open request", answer.ID)
		}
		user, err := tx.Users().ByID(asked.UserID)
		if err != nil {
			return err
		}
		if answer.Grant {
			return s.grant(tx, request.Actor, asked, user, answer)
		}
		// A declined request stays for a while, so that the person can see the answer.
		asked.Declined = true
		asked.ExpiresAt = s.env.Now().Add(declinedLifetime)
		if err := tx.AccessRequests().Save(asked); err != nil {
			return err
		}
		return s.audit.Record(tx, request.Actor, "access.decline", user.Name, asked.Host)
	}
	return s.run(ctx, request, operation{change: change})
}

func (s *AccessRequests) grant(tx *store.Tx, by audit.Actor, asked *store.AccessRequest, user *store.User, answer Answer) error {
	remedy := s.remedyFor(asked, user)
	if !remedy.Possible() || answer.ShownRemedy != "" && answer.ShownRemedy != remedy.Label {
		return errRulesChanged
	}
	if err := remedy.apply(tx, by, answer.Until); err != nil {
		return err
	}
	if err := tx.AccessRequests().Delete(asked.ID); err != nil {
		return err
	}
	return s.audit.Record(tx, by, "access.grant", user.Name, asked.Host)
}
