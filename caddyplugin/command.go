package caddyplugin

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/spf13/cobra"

	"github.com/postern/postern/forwardauth"
	"github.com/postern/postern/standalone"
)

func init() {
	caddycmd.RegisterCommand(caddycmd.Command{
		Name: appName, Short: "Manages Postern's users, tokens and keys",
		Long: "The commands of the standalone postern. --config names a Caddyfile, Caddy's JSON, or Postern's own YAML.",
		CobraFunc: func(cmd *cobra.Command) {
			own := standalone.Command(load)
			cmd.PersistentFlags().AddFlagSet(own.PersistentFlags())
			commands := own.Commands()
			own.ResetCommands()
			// Caddy is the server here, so those two would speak of another.
			cmd.AddCommand(slices.DeleteFunc(commands, func(c *cobra.Command) bool { return c.Name() == "serve" || c.Name() == "health" })...)
			cmd.Args, cmd.RunE = cobra.NoArgs, func(cmd *cobra.Command, _ []string) error { return cmd.Help() }
		},
	})
}

// load is a standalone.Loader for Caddy's configs. It provisions nothing.
func load(path string) (config forwardauth.Config, warnings []string, err error) {
	path = cmp.Or(path, os.Getenv("POSTERN_CONFIG"))
	for _, usual := range []string{"Caddyfile", "/etc/caddy/Caddyfile"} {
		if _, err := os.Stat(usual); path == "" && err == nil {
			path = usual
		}
	}
	if name := filepath.Base(path); path == "" || strings.Contains(name, ".yaml") || strings.Contains(name, ".yml") {
		return standalone.Load(path)
	}
	data, err := os.ReadFile(path)
	if err == nil && !json.Valid(data) {
		data, _, err = caddyconfig.GetAdapter("caddyfile").Adapt(data, map[string]any{"filename": path})
	}
	if err != nil {
		return config, nil, err
	}
	written, sites, err := readCaddyJSON(data)
	if err != nil {
		return config, nil, fmt.Errorf("%s: %w", path, err)
	}
	config, unwise, err := complete(written, sites)
	for _, warning := range unwise {
		warnings = append(warnings, warning.String())
	}
	return config, warnings, err
}

func readCaddyJSON(data []byte) (config forwardauth.Config, sites []forwardauth.Site, err error) {
	var whole struct {
		Apps struct {
			Postern json.RawMessage
			HTTP    struct{ Servers map[string]*caddyhttp.Server }
		}
	}
	if err := json.Unmarshal(data, &whole); err != nil {
		return config, nil, err
	}
	if whole.Apps.Postern == nil {
		return config, nil, errNoGlobalOption
	}
	err = caddy.StrictUnmarshalJSON(whole.Apps.Postern, &config)
	var guards []*Guard
	for _, server := range whole.Apps.HTTP.Servers {
		err = errors.Join(err, decodeRoutes(server.Routes, &guards))
	}
	if err == nil {
		sites, err = sitesOf(whole.Apps.HTTP.Servers, guards)
	}
	return config, sites, err
}

// decodeRoutes fills in as much of each route as sitesOf reads, as provisioning would.
func decodeRoutes(routes caddyhttp.RouteList, guards *[]*Guard) (err error) {
	for i := range routes {
		route := &routes[i]
		for _, raw := range route.MatcherSetsRaw {
			var set caddyhttp.MatcherSet
			if hosts := new(caddyhttp.MatchHost); json.Unmarshal(raw["host"], hosts) == nil {
				set = append(set, hosts)
			}
			route.MatcherSets = append(route.MatcherSets, set)
		}
		for _, raw := range route.HandlersRaw {
			var named struct{ Handler string }
			err = errors.Join(err, json.Unmarshal(raw, &named))
			switch named.Handler {
			case "subroute":
				subroute := new(caddyhttp.Subroute)
				err = errors.Join(err, json.Unmarshal(raw, subroute), decodeRoutes(subroute.Routes, guards))
				route.Handlers = append(route.Handlers, subroute)
			case "postern":
				guard := new(Guard)
				err = errors.Join(err, json.Unmarshal(raw, guard))
				if guard.hasRules() {
					route.Handlers = append(route.Handlers, guard)
					*guards = append(*guards, guard)
				}
			}
		}
	}
	return err
}
