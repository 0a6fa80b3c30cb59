package connector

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

	"github.com/postern/postern/forwardauth/internal/base/policy"
)

var nextLink = regexp.MustCompile(`<([^>]+)>\s*;\s*rel="?next"?`)

func (p *Provider) github() dialect {
	return dialect{
		scopes: []string{"read:org", "user:email"}, again: "select_account", profile: p.githubProfile,
		endpoint: &oauth2.Endpoint{AuthURL: p.Issuer + "/login/oauth/authorize", TokenURL: p.Issuer + "/login/oauth/access_token"},
	}
}

// githubProfile names groups "org" and "org/team-slug", in lower case: GitHub's
// own names have none.
func (p *Provider) githubProfile(ctx context.Context, tokens *oauth2.Token, _ string) (*Profile, error) {
	var user struct {
		ID          int64
		Login, Name string
		Avatar      string `json:"avatar_url"`
	}
	_, err := p.getJSON(ctx, p.APIURL+"/user", tokens, &user)
	if failed, is := errors.AsType[statusError](err); is && failed.status == http.StatusUnauthorized {
		return nil, fmt.Errorf("%w: %w", ErrGone, err)
	}
	if err != nil {
		return nil, err
	}
	if user.ID == 0 {
		return nil, errors.New("GET /user: the answer has no id")
	}
	profile := &Profile{
		Subject: strconv.FormatInt(user.ID, 10), Handle: user.Login, HandleIsTheirs: true, DisplayName: user.Name, Picture: user.Avatar,
		SaysEmail: true, SaysGroups: true,
	}
	type org struct{ Login string }
	type email struct {
		Email             string
		Primary, Verified bool
	}
	type team struct {
		Slug         string
		Organization org
	}
	err = githubList(ctx, p, "/user/emails", tokens, func(e email) {
		// Enterprise Server does not verify addresses, so they are all "unverified" there.
		if e.Primary && (e.Verified || p.TrustEmail) {
			profile.setEmail(e.Email)
		}
	})
	if err == nil {
		err = githubList(ctx, p, "/user/orgs", tokens, func(o org) { profile.Orgs = append(profile.Orgs, policy.Fold(o.Login)) })
	}
	profile.Groups = slices.Clone(profile.Orgs)
	if err == nil {
		err = githubList(ctx, p, "/user/teams", tokens, func(t team) {
			profile.Groups = append(profile.Groups, policy.Fold(t.Organization.Login+"/"+t.Slug))
		})
	}
	if err != nil {
		return nil, err
	}
	return profile, nil
}

func githubList[Item any](ctx context.Context, p *Provider, path string, tokens *oauth2.Token, read func(Item)) error {
	return getPages(ctx, p, path+"?per_page=100", tokens, func(items []Item, header http.Header) string {
		for _, item := range items {
			read(item)
		}
		if match := nextLink.FindStringSubmatch(strings.Join(header["Link"], ",")); match != nil {
			return match[1]
		}
		return ""
	})
}
