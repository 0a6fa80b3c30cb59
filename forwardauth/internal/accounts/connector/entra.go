package connector

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"golang.org/x/oauth2"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
)

func (p *Provider) entra() dialect {
	d := p.openID()
	d.scopes = append(d.scopes, "User.Read") // for reading groups from Graph
	d.issuerOf = func(template string, c claims) (string, error) {
		tenant := policy.Fold(c.text("tid"))
		if !slices.Contains(p.Tenants, tenant) {
			return "", refusal.New(http.StatusForbidden, "Your organisation may not sign in here.").
				Because(fmt.Errorf(`the tenant %.40q is not in "tenants"`, tenant))
		}
		return strings.ReplaceAll(template, "{tenantid}", tenant), nil
	}
	d.adjust = func(ctx context.Context, tokens *oauth2.Token, c claims, profile *Profile) (err error) {
		if c.text("oid") == "" {
			return errors.New(`the ID token has no "oid"; it needs the scope profile`)
		}
		profile.Subject = policy.Fold(c.text("tid")) + ":" + c.text("oid")
		// A tenant's admin can type in any email; this claim says that the tenant owns its domain.
		switch policy.Fold(c.text("xms_edov")) {
		case "true", "1":
			profile.setEmail(c.text(p.emailClaim()))
		case "false", "0":
			profile.Email = ""
			profile.Domain = ""
		}
		if p.groupsClaim() == "groups" && (c.get("_claim_names.groups") != nil || c.text("hasgroups") == "true") {
			profile.Groups, err = p.graphGroups(ctx, tokens)
		}
		return err
	}
	return d
}

// graphGroups reads the groups of someone who has too many for a token.
func (p *Provider) graphGroups(ctx context.Context, tokens *oauth2.Token) (groups []string, err error) {
	type page struct {
		Value []struct {
			Type string `json:"@odata.type"`
			ID   string
		}
		Next string `json:"@odata.nextLink"`
	}
	err = getPages(ctx, p, "/me/transitiveMemberOf?$select=id&$top=999", tokens, func(got page, _ http.Header) string {
		for _, object := range got.Value {
			if object.Type == "" || object.Type == "#microsoft.graph.group" { // directory roles are listed too
				groups = append(groups, object.ID)
			}
		}
		return got.Next
	})
	if err != nil {
		return nil, fmt.Errorf("the groups are too many for a token, and Microsoft Graph did not list them (the app needs User.Read): %w", err)
	}
	return groups, nil
}
