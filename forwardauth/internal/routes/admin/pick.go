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

// choicesPerKind is how many names of one kind an autocomplete field offers. Typing more finds the others.
const choicesPerKind = 8

// choice is one suggestion in an autocomplete field.
type choice struct {
	Value string `json:"value"`
	Hint  string `json:"hint"`
}

// pick serves the suggestions of the autocomplete fields. The kind "rule" offers the names of all other kinds, as rules.
func (p Pages) pick(v *web.Visit) error {
	search := plaintext.Clean(v.Field("q"), policy.MaxTeamName)
	choices, err := p.choices(v.Context(), v.Field("kind"), search)
	if err != nil {
		return err
	}
	v.Send(http.StatusOK, web.JSON, append([]choice{}, choices...))
	return nil
}

func (p Pages) choices(ctx context.Context, kind, search string) ([]choice, error) {
	roles := p.env.Snapshot().Roles
	switch kind {
	case "rule":
		return p.ruleChoices(ctx, search)
	case policy.User:
		return p.userChoices(ctx, search)
	case policy.Group, policy.Org:
		return p.teamChoices(ctx, kind, search)
	case policy.Role:
		return nameChoices(slices.Collect(maps.Keys(roles)), search), nil
	case policy.Permission:
		return nameChoices(slices.Concat(slices.Collect(maps.Values(roles))...), search), nil
	default:
		return nil, refusal.Invalid("%.40q cannot be picked.", kind)
	}
}

func (p Pages) ruleChoices(ctx context.Context, search string) ([]choice, error) {
	choices := []choice{{Value: policy.SignedIn, Hint: "every user"}, {Value: policy.Anyone, Hint: "public: no sign-in"}}
	choices = slices.DeleteFunc(choices, func(c choice) bool { return !strings.Contains(c.Value, policy.Fold(search)) })
	kinds := []string{policy.Group, policy.Role, policy.User, policy.Org, policy.Permission}
	typedKind, rest, _ := strings.Cut(search, ":")
	if slices.Contains(kinds, typedKind) {
		kinds = []string{typedKind}
		search = rest
	} else {
		choices = append(choices, literalChoices(search)...)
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

// literalChoices offers the text itself as a rule, if it is a network or a domain.
func literalChoices(text string) []choice {
	network, err := policy.ParseNetwork(text)
	isNetwork := err == nil
	if isNetwork {
		return []choice{{Value: policy.Network + ":" + network.String(), Hint: "anyone from there"}}
	}
	domain, err := policy.ParseDomain(strings.TrimPrefix(text, "@"))
	if err != nil {
		return nil
	}
	if !strings.Contains(domain, ".") {
		return nil
	}
	return []choice{{Value: policy.Domain + ":" + domain, Hint: "users with such an email"}}
}

func nameChoices(names []string, search string) []choice {
	var choices []choice
	slices.Sort(names)
	for _, name := range slices.Compact(names) {
		if len(choices) < choicesPerKind && strings.Contains(policy.Fold(name), policy.Fold(search)) {
			choices = append(choices, choice{Value: name})
		}
	}
	return choices
}

func (p Pages) teamChoices(ctx context.Context, kind, search string) ([]choice, error) {
	found, err := p.directory.Teams.Search(ctx, kind, search, store.Page{Limit: choicesPerKind})
	if err != nil {
		return nil, err
	}
	var choices []choice
	for _, team := range found.Records {
		choices = append(choices, choice{Value: team.Name, Hint: team.Description})
	}
	return choices, nil
}

func (p Pages) userChoices(ctx context.Context, search string) ([]choice, error) {
	query := store.UserQuery{Page: store.Page{Limit: choicesPerKind}, Search: search}
	found, err := p.directory.Users.Search(ctx, query)
	if err != nil {
		return nil, err
	}
	ahead, err := p.directory.Users.SearchAhead(ctx, query, found.StoppedAt)
	if err != nil {
		return nil, err
	}
	var choices []choice
	for _, user := range append(found.Records, ahead...) {
		choices = append(choices, choice{Value: user.Name, Hint: strings.TrimSpace(user.DisplayName + " " + user.Email)})
	}
	return choices, nil
}
