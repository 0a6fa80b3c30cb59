// Package postern adds Postern to a Caddy build. It exists so that xcaddy can be
// given the module's own path; the code is in package caddyplugin.
package postern

import _ "github.com/postern/postern/caddyplugin" // registers the modules
