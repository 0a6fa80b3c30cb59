package directory

import (
	"cmp"
	"context"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/plaintext"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/base/weburl"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// Question asks whether a person would get in.
type Question struct {
	// User is empty for somebody who is not signed in.
	User string
	// Method defaults to GET.
	Method string
	// Address is the client's; without one, no network: rule admits.
	Address string
	URL     string
}

// Explanation is a verdict and its grounds.
type Explanation struct {
	Allowed bool
	// SecondFactor says that the person is allowed only once they have used one.
	SecondFactor bool
	Reason       string
	// Site, Prefix and Rule locate the rule that decided, as far as one did.
	Site, Prefix, Rule string
	// Exact or Regex is set in place of Prefix, if such an entry decided.
	Exact, Regex string
	// Reading is how the path was read, if not as written.
	Reading string
	// Has lists the user's groups, organisations and roles, as rules would name them.
	Has []string
}

// request reads a question, but for its user.
func (q Question) request() (target weburl.URL, request policy.Request, err error) {
	if !strings.Contains(q.URL, "://") {
		q.URL = "https://" + q.URL
	}
	if target, err = weburl.Parse(q.URL); err != nil {
		return target, request, refusal.Invalid("%.200q is not a URL such as https://wiki.example.com/page.", q.URL)
	}
	request = policy.Request{Method: strings.ToUpper(cmp.Or(q.Method, http.MethodGet)), Path: cmp.Or(target.Path, "/")}
	if !policy.IsMethod(request.Method) {
		return target, request, refusal.Invalid("%.40q is not a method such as GET.", q.Method)
	}
	if request.Address, err = netip.ParseAddr(q.Address); q.Address != "" && err != nil {
		return target, request, refusal.Invalid("%.60q is not an address such as 192.0.2.7.", q.Address)
	}
	request.Address = request.Address.Unmap().WithZone("")
	return target, request, nil
}

// Explain judges a request as the gate would.
func (d *Directory) Explain(ctx context.Context, q Question) (Explanation, error) {
	target, request, err := q.request()
	if err != nil {
		return Explanation{}, err
	}
	if q.User != "" {
		user, err := d.findUser(d.store.Read(ctx), q.User)
		if err != nil {
			return Explanation{}, err
		}
		if !user.Active() {
			return Explanation{Reason: "the account is disabled, or its provider has withdrawn it (" + string(user.Blocked()) + ")"}, nil
		}
		request.Who = d.subjectOf(user)
	}

	site := d.env.Snapshot().FindURL(target)
	verdict := site.Decide(request)
	explanation := Explanation{Allowed: verdict.Outcome == policy.Allow, Reason: verdict.Reason, Rule: verdict.Rule}
	if verdict.Outcome == policy.StepUp {
		explanation.Allowed = true
		explanation.SecondFactor = true
	}
	if site != nil {
		explanation.Site = site.Host
		explanation.Prefix, explanation.Exact, explanation.Regex = verdict.Level.Entry()
	}
	if who := request.Who; who != nil {
		for kind, names := range map[string][]string{policy.Group: who.Groups, policy.Org: who.Orgs, policy.Role: who.Roles} {
			for _, name := range names {
				explanation.Has = append(explanation.Has, kind+":"+name)
			}
		}
		slices.Sort(explanation.Has)
		for _, former := range who.Former {
			explanation.Has = append(explanation.Has, "formerly "+former)
		}
	}
	if !strings.HasPrefix(request.Path, verdict.Reading) {
		explanation.Reading = verdict.Reading
	}
	return explanation, nil
}

func (d *Directory) subjectOf(user *store.User) *policy.Subject { return d.Reach().Subject(user) }

func (e Explanation) String() string {
	text := "denied: " + e.Reason
	if e.SecondFactor {
		text = "allowed after a second factor"
	} else if e.Allowed {
		text = "allowed: " + e.Reason
	}
	for _, line := range [][2]string{
		{"site", e.Site}, {"path", e.Prefix}, {"exact", e.Exact}, {"regex", e.Regex},
		{"rule", e.Rule}, {"read as", e.Reading}, {"user has", strings.Join(e.Has, ", ")},
	} {
		if line[1] != "" {
			text += "\n" + line[0] + ": " + plaintext.Clean(line[1], weburl.MaxLength)
		}
	}
	return text
}
