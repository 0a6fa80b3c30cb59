package admin

import (
	"context"
	"slices"

	"github.com/postern/postern/forwardauth/internal/accounts/overview"
	"github.com/postern/postern/forwardauth/internal/base/metrics"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/store"
	"github.com/postern/postern/forwardauth/internal/wire/page"
)

// maxListed is how many access requests, admins or config warnings the overview considers.
const maxListed = 200

var overviewPage = page.New(templates, "overview")

type providerHealth struct {
	Name  string
	Asked bool
	Up    bool
}

func (p Pages) showOverview(v *web.Visit) error {
	days, rejections, err := p.overview.Read(v.Context())
	if err != nil {
		return err
	}
	requests, err := p.directory.Requests.Open(v.Context(), maxListed)
	if err != nil {
		return err
	}
	warnings, err := p.directory.Warnings.All(v.Context())
	if err != nil {
		return err
	}
	withoutFactor, err := p.adminsWithoutFactor(v.Context())
	if err != nil {
		return err
	}
	var providers []providerHealth
	answers := metrics.SumBy(p.env.Metrics.ProviderUp, "provider")
	for _, provider := range p.env.Settings.Providers {
		up, asked := answers[provider.Name]
		providers = append(providers, providerHealth{Name: provider.Name, Asked: asked, Up: up > 0})
	}
	configWarnings := p.env.Settings.Warnings
	content := data{
		"Requests":            requests[:min(len(requests), 5)],
		"Waiting":             len(requests),
		"More":                len(requests) == maxListed,
		"Rejections":          rejections,
		"RuleWarnings":        warnings,
		"AdminsWithoutFactor": withoutFactor,
		"Providers":           providers,
		"ConfigWarnings":      configWarnings[:min(len(configWarnings), maxListed)],
		"Charts": []chart{
			chartOf("Logins", days, func(d overview.Day) (int64, int64) { return d.Accepted, d.Refused }, "accepted", "refused"),
			chartOf("Denied requests", days, func(d overview.Day) (int64, int64) { return 0, d.Denied }, "", "denied"),
		},
	}
	return show(v, outcome{}, view{template: overviewPage, section: "overview", title: "Overview", content: content})
}

func (p Pages) adminsWithoutFactor(ctx context.Context) ([]*store.User, error) {
	query := store.UserQuery{Page: store.Page{Limit: maxListed}, Kind: policy.Role, Name: config.AdminRole}
	admins, err := p.directory.Users.Search(ctx, query)
	if err != nil {
		return nil, err
	}
	kinds, err := p.directory.Credentials.FactorKinds(ctx, admins.Records)
	if err != nil {
		return nil, err
	}
	return slices.DeleteFunc(admins.Records, func(user *store.User) bool {
		return user.Service || !user.Active() || len(kinds[user.ID]) > 0
	}), nil
}
