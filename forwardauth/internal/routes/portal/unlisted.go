package portal

import (
	"net/http"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/rejections"
	"github.com/postern/postern/forwardauth/internal/routes/web"
)

// noteUnlisted answers the image in the denial of an unlisted host. Without a shared
// cookie the gate cannot tell who came there, but the login host can.
func (p *Portal) noteUnlisted(v *web.Visit) error {
	host, _, err := policy.ParseHostPattern(v.Field("host"))
	if err == nil && host[0] != '*' && v.Login != nil && v.Header.Get("Sec-Fetch-Site") != "cross-site" &&
		p.env.Snapshot().FindHost(host) == nil {
		p.env.Knocks.Note(rejections.Unlisted, host, v.Login.User.Name)
	}
	v.W.WriteHeader(http.StatusNoContent)
	return nil
}
