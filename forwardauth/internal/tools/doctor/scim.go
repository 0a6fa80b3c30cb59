package doctor

import (
	"context"
	"fmt"
	"net/http"
)

// checkSCIM sends secrets, so it is only for a login host that has shown whose it is.
func (d *Doctor) checkSCIM(ctx context.Context, s *section) {
	for _, provider := range d.env.Settings.Providers {
		if provider.SCIMToken == "" {
			continue
		}
		a, err := d.visit(ctx, d.onLoginHost("/scim/v2/ServiceProviderConfig"), "Authorization", "Bearer "+provider.SCIMToken)
		switch {
		case err != nil:
			s.unreachable(ctx, "scim", err)
		case a.status != http.StatusOK:
			s.add(fail, "scim", fmt.Sprintf("%s: its token gets %d.", provider.Name, a.status),
				"Reload Postern with this config, and have the proxy pass on /scim/v2 with its Authorization header.")
		default:
			s.add(
				ok,
				"scim",
				fmt.Sprintf(
					"%s: %s/scim/v2 accepts its token. The provider must be able to reach that address too.",
					provider.Name,
					d.env.Settings.URL,
				),
				"",
			)
		}
	}
}
