package directory

import (
	"cmp"
	"context"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// Site finds a site, stored or declared, by its host pattern.
func (d *Directory) Site(host string) (*registry.Site, error) {
	pattern, _, _ := policy.ParseHostPattern(host)
	if site := d.env.Snapshot().Site(pattern); site != nil {
		return site, nil
	}
	return nil, found(store.ErrNotFound, "site", host)
}

// ownSite returns the key of a site that the config file does not declare.
func (d *Directory) ownSite(host string) (string, error) {
	pattern, _, err := policy.ParseHostPattern(host)
	if err != nil {
		return "", invalid("Host", err)
	}
	if site := d.env.Snapshot().Site(pattern); site != nil && site.Declared {
		return "", declared("site", pattern)
	}
	return pattern, nil
}

// SaveSite creates or changes a stored site.
func (d *Directory) SaveSite(ctx context.Context, by audit.Actor, mode Mode, ref Ref, edit func(*config.Site) error) error {
	return d.update(ctx, func(tx *store.Tx) error { return d.saveSite(tx, by, mode, ref, edit) })
}

func (d *Directory) saveSite(tx *store.Tx, by audit.Actor, mode Mode, ref Ref, edit func(*config.Site) error) error {
	host := ref.Name
	key, err := d.ownSite(host)
	if err != nil {
		return err
	}
	return define(d, tx, by, mode, store.SiteDefinition, Ref{Name: key, Seen: ref.Seen}, func(site *config.Site) (any, error) {
		host = cmp.Or(site.Host, host)
		hadMCP := site.MCP
		if err := edit(site); err != nil {
			return nil, err
		}
		if err := vetIcon(&site.Icon); err != nil {
			return nil, err
		}
		site.Host = cmp.Or(site.Host, host)
		rules, err := d.vocabulary(SiteName(key)).CompileSite(site)
		if err == nil && rules.Host != key {
			return nil, refusal.Invalid("A site cannot change its host. Add a new site instead.")
		}
		summary := *site
		summary.Icon = briefIcon(site.Icon)
		if err == nil && site.MCP != hadMCP {
			return summary, endMCP(tx, key)
		}
		return summary, vetted(err)
	})
}

// DeleteSite removes a stored site.
func (d *Directory) DeleteSite(ctx context.Context, by audit.Actor, ref Ref) error {
	key, err := d.ownSite(ref.Name)
	if err != nil {
		return err
	}
	return d.undefine(ctx, by, store.SiteDefinition, Ref{Name: key, Seen: ref.Seen})
}
