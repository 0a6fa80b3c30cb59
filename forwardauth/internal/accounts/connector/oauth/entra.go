package oauth

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"golang.org/x/oauth2"

	"github.com/postern/postern/forwardauth/internal/accounts/connector"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/core"
)

// NewEntra builds the connector for Microsoft Entra ID.
func NewEntra(env *core.Env, settings *config.Provider) (connector.Connector, error) {
	return newConnector(env, settings, func(c *client) variant {
		entra := c.openIDVariant()
		entra.traits = connector.Traits{TenantInSubject: true, UnverifiedSCIMEmail: true}
		// This scope is needed to read groups from Microsoft Graph.
		entra.scopes = append(entra.scopes, "User.Read")
		entra.expectedIssuer = c.entraIssuer
		entra.adjustProfile = c.adjustEntraProfile
		entra.uniqueHandles = true
		entra.issuerPerTenant = true
		entra.skipUserinfo = true
		entra.hidesOfflineAccess = true
		return entra
	})
}

// entraIssuer inserts the token's tenant into the issuer template. It refuses a tenant that is not configured.
func (c *client) entraIssuer(template string, received claims) (string, error) {
	tenant := policy.Fold(received.text("tid"))
	if !slices.Contains(c.settings.Tenants, tenant) {
		cause := fmt.Errorf(`the tenant %.40q is not in "tenants"`, tenant)
		return "", refusal.New(http.StatusForbidden, "Your organisation may not sign in here.").Because(cause)
	}
	return strings.ReplaceAll(template, "{tenantid}", tenant), nil
}

func (c *client) adjustEntraProfile(ctx context.Context, tokens *oauth2.Token, received claims, profile *connector.Profile) error {
	objectID := received.text("oid")
	if objectID == "" {
		return errors.New(`the ID token has no "oid"; it needs the scope profile`)
	}
	profile.Subject = policy.Fold(received.text("tid")) + ":" + objectID

	// A tenant's administrator can enter any email address. This claim says whether the tenant owns the address's domain.
	switch policy.Fold(received.text("xms_edov")) {
	case "true", "1":
		profile.SetVerifiedEmail(received.text(c.emailClaim()))
	case "false", "0":
		profile.Email = ""
		profile.Domain = ""
	}

	groupsOmitted := received.get("_claim_names.groups") != nil || received.text("hasgroups") == "true"
	if !groupsOmitted || c.groupsClaim() != "groups" {
		return nil
	}
	groups, err := c.fetchGraphGroups(ctx, tokens)
	if err != nil {
		return fmt.Errorf("the groups are too many for a token, and Microsoft Graph did not list them (the app needs User.Read): %w", err)
	}
	profile.Groups = groups
	return nil
}

// graphPage is one page of directory objects from Microsoft Graph.
type graphPage struct {
	Value []struct {
		Type string `json:"@odata.type"`
		ID   string
	}
	Next string `json:"@odata.nextLink"`
}

// fetchGraphGroups returns the group ids of a person who has too many groups to fit in a token.
func (c *client) fetchGraphGroups(ctx context.Context, tokens *oauth2.Token) ([]string, error) {
	var groups []string
	err := getPages(ctx, c, "/me/transitiveMemberOf?$select=id&$top=999", tokens, func(objects graphPage, _ http.Header) string {
		for _, object := range objects.Value {
			// The list also contains directory roles.
			if object.Type == "" || object.Type == "#microsoft.graph.group" {
				groups = append(groups, object.ID)
			}
		}
		return objects.Next
	})
	if err != nil {
		return nil, err
	}
	return groups, nil
}
