package caddyplugin

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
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
		Name:  appName,
		Short: "Manages Postern's users, tokens and keys",
		Long:  "The commands of the standalone postern. --config names a Caddyfile, Caddy's JSON, or Postern's own YAML.",
		CobraFunc: func(cmd *cobra.Command) {
			own := standalone.Command(load)
			cmd.PersistentFlags().AddFlagSet(own.PersistentFlags())
			commands := own.Commands()
			own.ResetCommands()
			// Caddy is the server here, so "serve" and "health" would be about a different one.
			for _, command := range commands {
				if command.Name() != "serve" && command.Name() != "health" {
					cmd.AddCommand(command)
				}
			}
			cmd.Args = cobra.NoArgs
			cmd.RunE = func(cmd *cobra.Command, _ []string) error { return cmd.Help() }
		},
	})
}

// load is a standalone.Loader for Caddy's configs. It provisions nothing.
func load(path string) (config forwardauth.Config, warnings []string, err error) {
	if path == "" {
		path = defaultConfigPath()
	}
	name := filepath.Base(path)
	if path == "" || strings.Contains(name, ".yaml") || strings.Contains(name, ".yml") {
		return standalone.Load(path)
	}
	data, err := os.ReadFile(path)
	if err != nil {
		return config, nil, err
	}
	if !json.Valid(data) {
		data, _, err = caddyconfig.GetAdapter("caddyfile").Adapt(data, map[string]any{"filename": path})
		if err != nil {
			return config, nil, err
		}
	}
	written, sites, err := readCaddyJSON(data)
	if err != nil {
		return config, nil, fmt.Errorf("%s: %w", path, err)
	}
	config, problems, err := complete(written, sites)
	for _, warning := range problems {
		warnings = append(warnings, warning.String())
	}
	return config, warnings, err
}

// defaultConfigPath returns the config file to use without --config, or "" if there is none.
func defaultConfigPath() string {
	if path := os.Getenv("POSTERN_CONFIG"); path != "" {
		return path
	}
	for _, path := range []string{"Caddyfile", "/etc/caddy/Caddyfile"} {
		if _, err := os.Stat(path); err == nil {
			return path
		}
	}
	return ""
}

// readCaddyJSON returns the settings of the app "postern", and the sites that its guards define.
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
	if err := caddy.StrictUnmarshalJSON(whole.Apps.Postern, &config); err != nil {
		return config, nil, err
	}
	var guards []*Guard
	for _, server := range whole.Apps.HTTP.Servers {
		if err := decodeRoutes(server.Routes, &guards); err != nil {
			return config, nil, err
		}
	}
	sites, err = sitesOf(whole.Apps.HTTP.Servers, guards)
	return config, sites, err
}

// decodeRoutes decodes the host matchers, subroutes and guards of each route, as provisioning would. Those are the
// parts that sitesOf reads. It appends each guard that has rules to guards.
func decodeRoutes(routes caddyhttp.RouteList, guards *[]*Guard) error {
	for i := range routes {
		route := &routes[i]
		for _, raw := range route.MatcherSetsRaw {
			var set caddyhttp.MatcherSet
			hosts := new(caddyhttp.MatchHost)
			if err := json.Unmarshal(raw["host"], hosts); err == nil { // it fails for a set without a host matcher
				set = append(set, hosts)
			}
			route.MatcherSets = append(route.MatcherSets, set)
		}
		for _, raw := range route.HandlersRaw {
			if err := decodeHandler(raw, route, guards); err != nil {
				return err
			}
		}
	}
	return nil
}

// decodeHandler adds a handler to the route if it is a subroute, or a guard with rules.
func decodeHandler(raw json.RawMessage, route *caddyhttp.Route, guards *[]*Guard) error {
	var named struct{ Handler string }
	if err := json.Unmarshal(raw, &named); err != nil {
		return err
	}
	switch named.Handler {
	case "subroute":
		subroute := new(caddyhttp.Subroute)
		if err := json.Unmarshal(raw, subroute); err != nil {
			return err
		}
		route.Handlers = append(route.Handlers, subroute)
		return decodeRoutes(subroute.Routes, guards)
	case "postern":
		guard := new(Guard)
		if err := json.Unmarshal(raw, guard); err != nil {
			return err
		}
		if guard.hasRules() {
			route.Handlers = append(route.Handlers, guard)
			*guards = append(*guards, guard)
		}
	}
	return nil
}
