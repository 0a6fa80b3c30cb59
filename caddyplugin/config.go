package caddyplugin

import (
	"cmp"
	"encoding/json"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"

	"github.com/postern/postern/forwardauth"
	"github.com/postern/postern/internal/configtree"
)

// placeholder matches only Caddy's env and file placeholders, so that a secret may contain other braces.
var placeholder = regexp.MustCompile(`\{(env|file)\.[^{}]+\}`)

// complete returns the config to run. It adds the guards' sites, fills in placeholders, and puts the data in Caddy's
// data directory by default. It does not change the config that it is given.
func complete(written forwardauth.Config, sites []forwardauth.Site) (config forwardauth.Config, warnings forwardauth.Problems, err error) {
	written.Sites = slices.Concat(written.Sites, sites)
	encoded, err := json.Marshal(written)
	if err != nil {
		return config, nil, err
	}
	if err := json.Unmarshal(encoded, &config); err != nil {
		return config, nil, err
	}
	var unset forwardauth.Problems
	replacer := caddy.NewReplacer()
	configtree.Rewrite(&config, func(key, value string, _ bool) string {
		return placeholder.ReplaceAllStringFunc(value, func(name string) string {
			filled, _ := replacer.GetString(strings.Trim(name, "{}"))
			filled = strings.TrimRight(strings.TrimPrefix(filled, "\ufeff"), "\r\n")
			if filled == "" {
				message := name + " is unset, unreadable or empty: give it a value where Caddy runs"
				unset = append(unset, forwardauth.Problem{Key: key, Message: message})
			}
			return filled
		})
	})
	if len(unset) > 0 {
		return config, nil, unset
	}
	config.DataDir = cmp.Or(config.DataDir, filepath.Join(caddy.AppDataDir(), appName))
	_, warnings, err = forwardauth.Validate(config)
	config.TLS = nil // Caddy manages its own certificates, so "check" must not ask for these files
	return config, warnings, err
}
