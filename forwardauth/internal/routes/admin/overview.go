package admin

import (
	"context"
	"errors"
	"slices"

	"github.com/postern/postern/forwardauth/internal/accounts/overview"
	"github.com/postern/postern/forwardauth/internal/base/metrics"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/store"
	"github.com/postern/postern/forwardauth/internal/wire/page"
)

// maxListed is how many requests, or admins, the overview looks at.
const maxListed = 200

var overviewPage = page.New(templates, "overview")

type providerHealth struct {
	Name      string
	Asked, Up bool
}

func (p Pages) showOverview(v *web.Visit) error {
	days, knocks, err := p.book.Read(v.Context())
	requests, requestsErr := p.directory.OpenRequests(v.Context(), maxListed)
	dangling, danglingErr := p.directory.Dangling(v.Context())
	bare, bareErr := p.adminsWithoutFactor(v.Context())
	if err := errors.Join(err, requestsErr, danglingErr, bareErr); err != nil {
		return err
	}
	var providers []providerHealth
	answers := metrics.SumBy(p.env.Metrics.ProviderUp, "provider")
	for _, provider := range p.env.Settings.Providers {
		up, asked := answers[provider.Name]
		providers = append(providers, providerHealth{Name: provider.Name, Asked: asked, Up: up > 0})
	}
	configWarnings := p.env.Settings.Warnings
	return show(v, nil, overviewPage, "overview", "Overview", data{
		"Requests": requests[:min(len(requests), 5)], "Waiting": len(requests), "More": len(requests) == maxListed,
		"Knocks": knocks, "Dangling": dangling, "Bare": bare, "Providers": providers,
		"ConfigWarnings": configWarnings[:min(len(configWarnings), maxListed)],
		"Charts": []chart{
			chartOf("Logins", days, func(d overview.Day) (int64, int64) { return d.Accepted, d.Refused }, "accepted", "refused"),
			chartOf("Denied requests", days, func(d overview.Day) (int64, int64) { return 0, d.Denied }, "", "denied"),
		},
	})
}

func (p Pages) adminsWithoutFactor(ctx context.Context) ([]*store.User, error) {
	admins, err := p.directory.SearchUsers(ctx, store.UserQuery{Page: store.Page{Limit: maxListed}, Kind: policy.Role, Name: config.AdminRole})
	if err != nil {
		return nil, err
	}
	kinds, err := p.directory.FactorKinds(ctx, admins.Records)
	return slices.DeleteFunc(
		admins.Records,
		func(user *store.User) bool { return user.Service || !user.Active() || len(kinds[user.ID]) > 0 },
	), err
}
