package caddyplugin

import (
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"strings"

	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/postern/postern/forwardauth"
	"github.com/postern/postern/internal/configtree"
)

func init() {
	httpcaddyfile.RegisterGlobalOption(appName, parseGlobalOption)
	httpcaddyfile.RegisterHandlerDirective("postern", parseGuard)
	httpcaddyfile.RegisterHandlerDirective("postern_portal", parsePortal)
	httpcaddyfile.RegisterDirectiveOrder("postern", httpcaddyfile.Before, "basic_auth")
	httpcaddyfile.RegisterDirectiveOrder("postern_portal", httpcaddyfile.Before, "reverse_proxy")
}

// parseGlobalOption reads the same settings as the YAML file, key for key:
//
//	postern {
//		url https://login.example.com
//		trusted_proxies 10.0.0.0/8 ::1
//		session {
//			lifetime 12h
//			bind_ip
//		}
//		role reader post:content/viewer/view
//		provider work {
//			…
//		}
//		site wiki.example.com {
//			allow group:staff
//		}
//	}
func parseGlobalOption(d *caddyfile.Dispenser, existing any) (any, error) {
	if existing != nil {
		return nil, d.Err("postern is set twice in the global options: merge the two")
	}
	var config forwardauth.Config
	top := readEntry(d)
	report := configtree.Decode(top.translate(reflect.TypeOf(config)), &config)
	configtree.Rewrite(&config, func(_, value string, isFile bool) string {
		value = placeholder.ReplaceAllStringFunc(value, func(name string) string {
			if path, found := strings.CutPrefix(name, "{file."); found {
				return "{file." + configtree.Resolve(top.File, path)
			}
			return name
		})
		if isFile && !strings.HasPrefix(value, "{") {
			return configtree.Resolve(top.File, value)
		}
		return value
	})
	deferPlaceholders(report, &config)
	_, _, err := forwardauth.Validate(config)
	if _, err := report.Finish(nil, err); err != nil {
		return nil, onNewLine(err)
	}
	return httpcaddyfile.App{Name: appName, Value: caddyconfig.JSON(config, nil)}, nil
}

// deferPlaceholders suppresses errors about values that contain a placeholder. They are validated when Caddy fills
// them in.
func deferPlaceholders(report *configtree.Report, settings any) {
	configtree.Rewrite(settings, func(key, value string, _ bool) string {
		if placeholder.MatchString(value) {
			report.Suppress(key)
		}
		return value
	})
}

// onNewLine puts the first error on a line of its own, after the prefix that Caddy adds.
func onNewLine(err error) error { return fmt.Errorf("\n%w", err) }

// parseGuard reads the directive, whose block is optional and holds one site's settings:
//
//	postern [<matcher>] {
//		allow <rules…>
//		deny <rules…>
//		require <rules…>
//		path [exact|regex] <path> {
//			methods <methods…>
//			allow <rules…>
//		}
//	}
func parseGuard(h httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
	global, configured := h.Option(appName).(httpcaddyfile.App)
	if !configured {
		return nil, errNoGlobalOption
	}
	var config forwardauth.Config
	if err := json.Unmarshal(global.Value, &config); err != nil {
		return nil, err
	}
	guard := new(Guard)
	report := configtree.Decode(readEntry(h.Dispenser).translate(reflect.TypeOf(guard.Site)), &guard.Site)
	deferPlaceholders(report, &guard.Site)
	var own forwardauth.Problems
	_, _, err := forwardauth.Validate(withOnlySite(config, guard.Site))
	problems, _ := errors.AsType[forwardauth.Problems](err)
	for _, problem := range problems {
		key, isAboutSite := strings.CutPrefix(problem.Key, "sites[0].")
		isAboutStandInHost := key == "host" && guard.Host == ""
		if isAboutSite && guard.hasRules() && !isAboutStandInHost {
			own = append(own, forwardauth.Problem{Key: key, Message: problem.Message})
		}
	}
	if _, err := report.Finish(nil, own); err != nil {
		return nil, onNewLine(err)
	}
	return guard, nil
}

// parsePortal reads the directive, which takes no settings:
//
//	postern_portal [<matcher>]
func parsePortal(h httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
	if directive := readEntry(h.Dispenser); len(directive.args)+len(directive.block) > 0 {
		return nil, h.Err(`postern_portal takes no settings: put them in the global option "postern"`)
	}
	return new(Portal), nil
}
