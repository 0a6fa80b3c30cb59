package oauth

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/oauth2"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/core"
)

// nextLink finds the address of the next page in a Link header.
var nextLink = regexp.MustCompile(`<([^>]+)>\s*;\s*rel="?next"?`)

// NewGitHub builds the connector for GitHub and GitHub Enterprise Server.
func NewGitHub(env *core.Env, settings *config.Provider) (connector.Connector, error) {
	return newConnector(env, settings, func(c *client) variant {
		return variant{
			traits: connector.Traits{PublicGroups: true, AllowByHandle: true},
			endpoint: &oauth2.Endpoint{
				AuthURL:  settings.Issuer + "/login/oauth/authorize",
				TokenURL: settings.Issuer + "/login/oauth/access_token",
			},
			scopes:                []string{"read:org", "user:email"},
			reauthPrompt:          promptSelectAccount,
			readProfile:           c.readGitHubProfile,
			permanentAccessTokens: true,
			secretInBody:          true,
		}
	})
}

type gitHubUser struct {
	ID     int64
	Login  string
	Name   string
	Avatar string `json:"avatar_url"`
}

type gitHubEmail struct {
	Email    string
	Primary  bool
	Verified bool
}

type gitHubOrg struct {
	Login string
}

type gitHubTeam struct {
	Slug         string
	Organization gitHubOrg
}

func (c *client) readGitHubProfile(ctx context.Context, tokens *oauth2.Token, _ string) (*connector.Profile, error) {
	var user gitHubUser
	_, err := c.getJSON(ctx, c.settings.APIURL+"/user", tokens, &user)
	if answer, answered := errors.AsType[statusError](err); answered && answer.status == http.StatusUnauthorized {
		return nil, fmt.Errorf("%w: %w", connector.ErrRevoked, err)
	}
	if err != nil {
		return nil, err
	}
	if user.ID == 0 {
		return nil, errors.New("GET /user: the answer has no id")
	}
	profile := &connector.Profile{
		Subject:        strconv.FormatInt(user.ID, 10),
		Handle:         user.Login,
		HandleIsUnique: true,
		DisplayName:    user.Name,
		Picture:        user.Avatar,
		EmailReported:  true,
		GroupsReported: true,
	}
	if err := c.addGitHubEmail(ctx, tokens, profile); err != nil {
		return nil, err
	}
	if err := c.addGitHubGroups(ctx, tokens, profile); err != nil {
		return nil, err
	}
	return profile, nil
}

func (c *client) addGitHubEmail(ctx context.Context, tokens *oauth2.Token, profile *connector.Profile) error {
	emails, err := gitHubList[gitHubEmail](ctx, c, "/user/emails", tokens)
	if err != nil {
		return err
	}
	for _, email := range emails {
		// GitHub Enterprise Server does not verify addresses and reports all as unverified, so "trust_email" overrides that.
		if email.Primary && (email.Verified || c.settings.TrustEmail) {
			profile.SetVerifiedEmail(email.Email)
		}
	}
	return nil
}

// addGitHubGroups adds groups named "org" and "org/team-slug". They are in lower case, because GitHub ignores case in names.
func (c *client) addGitHubGroups(ctx context.Context, tokens *oauth2.Token, profile *connector.Profile) error {
	orgs, err := gitHubList[gitHubOrg](ctx, c, "/user/orgs", tokens)
	if err != nil {
		return err
	}
	teams, err := gitHubList[gitHubTeam](ctx, c, "/user/teams", tokens)
	if err != nil {
		return err
	}
	for _, org := range orgs {
		profile.Orgs = append(profile.Orgs, policy.Fold(org.Login))
	}
	profile.Groups = slices.Clone(profile.Orgs)
	for _, team := range teams {
		profile.Groups = append(profile.Groups, policy.Fold(team.Organization.Login+"/"+team.Slug))
	}
	return nil
}

// gitHubList returns the items on all pages of a list.
func gitHubList[Item any](ctx context.Context, c *client, path string, tokens *oauth2.Token) ([]Item, error) {
	var all []Item
	err := getPages(ctx, c, path+"?per_page=100", tokens, func(items []Item, header http.Header) string {
		all = append(all, items...)
		match := nextLink.FindStringSubmatch(strings.Join(header["Link"], ","))
		if match == nil {
			return ""
		}
		return match[1]
	})
	if err != nil {
		return nil, err
	}
	return all, nil
}
