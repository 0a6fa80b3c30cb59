package admin

import (
	"context"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/base/plaintext"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// choicesPerKind is how many of one kind a picker is offered. Typing more finds the others.
const choicesPerKind = 8

// choice is something that a picker offers.
type choice struct {
	Value string `json:"value"`
	Hint  string `json:"hint"`
}

// pick answers the pickers' script. The kind "rule" offers all others, as rules.
func (p Pages) pick(v *web.Visit) error {
	search := plaintext.Clean(v.Field("q"), policy.MaxTeamName)
	find := p.choices
	if v.Field("kind") == "rule" {
		find = p.ruleChoices
	}
	choices, err := find(v.Context(), v.Field("kind"), search)
	if err == nil {
		v.Send(http.StatusOK, web.JSON, append([]choice{}, choices...))
	}
	return err
}

func (p Pages) ruleChoices(ctx context.Context, _, search string) ([]choice, error) {
	kinds := []string{policy.Group, policy.Role, policy.User, policy.Org, policy.Permission}
	choices := slices.DeleteFunc(
		[]choice{{Value: policy.SignedIn, Hint: "every user"}, {Value: policy.Anyone, Hint: "public: no sign-in"}},
		func(c choice) bool {
			return !strings.Contains(c.Value, policy.Fold(search))
		},
	)
	if kind, rest, _ := strings.Cut(search, ":"); slices.Contains(kinds, kind) {
		kinds = []string{kind}
		search = rest
	} else if network, err := policy.ParseNetwork(search); err == nil {
		choices = append(choices, choice{Value: policy.Network + ":" + network.String(), Hint: "anyone from there"})
	} else if domain, err := policy.ParseDomain(strings.TrimPrefix(search, "@")); err == nil && strings.Contains(domain, ".") {
		choices = append(choices, choice{Value: policy.Domain + ":" + domain, Hint: "users with such an email"})
	}
	for _, kind := range kinds {
		found, err := p.choices(ctx, kind, search)
		if err != nil {
			return nil, err
		}
		for _, c := range found {
			choices = append(choices, choice{Value: kind + ":" + c.Value, Hint: c.Hint})
		}
	}
	return choices, nil
}

func (p Pages) choices(ctx context.Context, kind, search string) (choices []choice, err error) {
	snapshot := p.env.Snapshot()
	var names []string
	switch kind {
	case policy.User:
		return p.userChoices(ctx, search)
	case policy.Group, policy.Org:
		found, err := p.directory.Teams.Search(ctx, kind, search, store.Page{Limit: choicesPerKind})
		for _, team := range found.Records {
			choices = append(choices, choice{Value: team.Name, Hint: team.Description})
		}
		return choices, err
	case policy.Role:
		names = slices.Collect(maps.Keys(snapshot.Roles))
	case policy.Permission:
		names = slices.Concat(slices.Collect(maps.Values(snapshot.Roles))...)
	default:
		return nil, refusal.Invalid("%.40q cannot be picked.", kind)
	}
	slices.Sort(names)
	for _, name := range slices.Compact(names) {
		if len(choices) < choicesPerKind && strings.Contains(policy.Fold(name), policy.Fold(search)) {
			choices = append(choices, choice{Value: name})
		}
	}
	return choices, nil
}

func (p Pages) userChoices(ctx context.Context, search string) (choices []choice, err error) {
	query := store.UserQuery{Page: store.Page{Limit: choicesPerKind}, Search: search}
	found, err := p.directory.Users.Search(ctx, query)
	if err != nil {
		return nil, err
	}
	ahead, err := p.directory.Users.SearchAhead(ctx, query, found.StoppedAt)
	for _, user := range append(found.Records, ahead...) {
		choices = append(choices, choice{Value: user.Name, Hint: strings.TrimSpace(user.DisplayName + " " + user.Email)})
	}
	return choices, err
}
