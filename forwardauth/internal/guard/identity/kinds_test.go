package identity

import (
	"context"
	"errors"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/state/privilege"
	"github.com/postern/postern/forwardauth/internal/state/registry"
)

var (
	allPlaces    = []Place{IdentityAPI, ValidateAPI, ManagementAPI, UserInfo}
	unknownKinds = []Kind{0, Kind(len(kindTable)), 255}
)

func adminCaller(kind Kind, audience string, hosts []string) *Caller {
	return &Caller{
		scalars:  scalars{Kind: kind},
		Subject:  policy.Subject{Name: "ann", Roles: []string{"admin"}},
		UserID:   "user",
		RecordID: "record",
		Audience: audience,
		Hosts:    hosts,
	}
}

func TestEveryKindAtEveryPlace(t *testing.T) {
	const (
		plain   = "plain.test"
		shared  = "shared.example.com"
		withApp = "app.test"
		withMCP = "mcp.test"
		noRules = "unlisted.test"
	)
	allHosts := []string{plain, shared, withApp, withMCP, noRules}
	sites := map[string]*policy.Site{
		plain:   {Host: plain},
		shared:  {Host: shared},
		withApp: {Host: withApp, Apps: []string{"grafana"}},
		withMCP: {Host: withMCP, MCP: true},
	}
	domains := map[string]string{shared: "example.com"}
	readOnly := []Place{IdentityAPI, ValidateAPI}
	managing := []Place{IdentityAPI, ValidateAPI, ManagementAPI}
	ofApps := []Place{IdentityAPI, UserInfo}

	type example struct {
		name       string
		kind       Kind
		audience   string
		hosts      []string
		wantHosts  []string
		wantPlaces []Place
	}
	examples := []example{
		{name: "host cookie", kind: SiteCookie, audience: plain, wantHosts: []string{plain}, wantPlaces: readOnly},
		{name: "domain cookie", kind: SiteCookie, audience: ".example.com", wantHosts: []string{shared}, wantPlaces: readOnly},
		{name: "API token", kind: APIToken, wantHosts: allHosts, wantPlaces: managing},
		{name: "API token with hosts", kind: APIToken, hosts: []string{"*.example.com"}, wantHosts: []string{shared}, wantPlaces: readOnly},
		{name: "X-Token", kind: XToken, wantHosts: allHosts, wantPlaces: managing},
		{name: "access token", kind: AccessToken, audience: "grafana", wantHosts: []string{withApp}, wantPlaces: ofApps},
		{name: "access token for another host", kind: AccessToken, audience: "grafana", hosts: []string{plain}, wantPlaces: ofApps},
		{name: "certificate", kind: Certificate, wantHosts: allHosts},
		{name: "login cookie", kind: LoginCookie, audience: plain, wantPlaces: []Place{IdentityAPI, ManagementAPI}},
		{name: "MCP token", kind: MCPToken, audience: withMCP, hosts: []string{withMCP}, wantHosts: []string{withMCP}},
		{name: "MCP token of a site without mcp", kind: MCPToken, audience: plain, hosts: []string{plain}},
		{name: "MCP token of another site", kind: MCPToken, audience: withMCP, hosts: []string{"*.test"}},
	}
	for _, kind := range Kinds() {
		if !slices.ContainsFunc(examples, func(e example) bool { return e.kind == kind }) {
			t.Errorf("the kind %s has no example", kind)
		}
	}
	for _, kind := range unknownKinds {
		examples = append(examples, example{name: kind.String(), kind: kind, audience: plain})
	}

	for _, e := range examples {
		t.Run(e.name, func(t *testing.T) {
			caller := adminCaller(e.kind, e.audience, e.hosts)
			for _, host := range allHosts {
				err := caller.CheckSite(sites[host], host, domains[host], netip.Addr{})
				if (err == nil) != slices.Contains(e.wantHosts, host) {
					t.Errorf("at %s: got %v, and it should open only %v", host, err, e.wantHosts)
				}
			}
			for _, place := range append([]Place{0}, allPlaces...) {
				if caller.AcceptedAt(place) != slices.Contains(e.wantPlaces, place) {
					t.Errorf("at place %d: accepted is %v", place, caller.AcceptedAt(place))
				}
			}
			recentLogin := func() (bool, error) { return true, nil }
			for _, act := range []privilege.Action{privilege.ManageOwn, privilege.Administer, privilege.MakeCredential} {
				err := caller.Credential().May(act, recentLogin)
				if (err == nil) != slices.Contains(e.wantPlaces, ManagementAPI) {
					t.Errorf("act %d: got %v", act, err)
				}
			}
		})
	}
}

// kindLoader returns a caller of one kind, whatever it is shown.
type kindLoader struct{ kind Kind }

func (l kindLoader) Load(context.Context, *registry.Snapshot, Channel, string) (*Caller, string, error) {
	return adminCaller(l.kind, "", nil), "user", nil
}

func (kindLoader) Touch(*Caller, time.Time) {}

func TestEachKindArrivesByOneChannel(t *testing.T) {
	channels := map[Kind]Channel{
		SiteCookie:  InCookie,
		APIToken:    AsToken,
		XToken:      AsToken,
		AccessToken: AsToken,
		Certificate: AsCertificate,
		LoginCookie: InLoginCookie,
		MCPToken:    AsMCPToken,
	}
	for _, kind := range slices.Concat(Kinds(), unknownKinds) {
		cache, _ := newTestCache()
		cache.loader = kindLoader{kind: kind}
		own, known := channels[kind]
		for _, channel := range []Channel{0, InCookie, AsToken, AsCertificate, AsMCPToken, InLoginCookie} {
			want := ErrUnrecognized
			if known && channel == own {
				want = nil
			}
			_, err := cache.Resolve(t.Context(), channel, "value", time.Now())
			if !errors.Is(err, want) {
				t.Errorf("%s by channel %d: got %v, want %v", kind, channel, err, want)
			}
		}
	}
}

func TestTheManualHasTheSameTable(t *testing.T) {
	manual, err := os.ReadFile("../../../../docs/security.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, kind := range Kinds() {
		_, rest, found := strings.Cut(string(manual), "\n| `"+kind.String()+"` | ")
		if !found {
			t.Errorf("docs/security.md has no row for %s", kind)
			continue
		}
		row, _, _ := strings.Cut(rest, "\n")
		cells := strings.Split(row, " | ")
		if (cells[1] == "None") != (kind.rules().sites == noSite) {
			t.Errorf("%s: the manual says %q of sites", kind, cells[1])
		}
		for i, place := range allPlaces {
			if strings.HasPrefix(cells[2+i], "Yes") != slices.Contains(kind.rules().places, place) {
				t.Errorf("%s: the manual says %q of place %d", kind, cells[2+i], place)
			}
		}
	}
}
