package forwardauth

import (
	"github.com/postern/postern/forwardauth/config"
	validation "github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/permission"
)

// The settings. Package [config] documents each field, and docs/config.md each key.
type (
	// Config is all of Postern's settings. See [config.Config].
	Config = config.Config
	// TLS is [config.TLS].
	TLS = config.TLS
	// Backup is [config.Backup].
	Backup = config.Backup
	// Brand is [config.Brand].
	Brand = config.Brand
	// Session is [config.Session].
	Session = config.Session
	// Admins is [config.Admins].
	Admins = config.Admins
	// Verifier is [config.Verifier].
	Verifier = config.Verifier
	// ClientCertificates is [config.ClientCertificates].
	ClientCertificates = config.ClientCertificates
	// Notify is [config.Notify].
	Notify = config.Notify
	// SMTP is [config.SMTP].
	SMTP = config.SMTP
	// Provider is [config.Provider].
	Provider = config.Provider
	// Claims is [config.Claims].
	Claims = config.Claims
	// Directory is [config.Directory].
	Directory = config.Directory
	// LDAPAttributes is [config.LDAPAttributes].
	LDAPAttributes = config.LDAPAttributes
	// Catalogue is [permission.Catalogue].
	Catalogue = permission.Catalogue
	// Resource is [permission.Resource].
	Resource = permission.Resource
	// Site is [config.Site].
	Site = config.Site
	// Path is [config.Path].
	Path = config.Path
	// App is [config.App].
	App = config.App
	// Duration is [config.Duration].
	Duration = config.Duration
	// Size is [config.Size].
	Size = config.Size

	// Problem is [config.Problem].
	Problem = config.Problem
	// Problems is [config.Problems].
	Problems = config.Problems
)

// Off switches off a Duration that has a default.
const Off = config.Off

// Validate returns the config with its defaults filled in, and warnings about settings that are valid but unwise.
// Its error is [Problems], and lists every error at once. Validate reads the files that the config names, except for
// those of [TLS]. It changes nothing and makes no connection.
func Validate(c Config) (complete Config, warnings Problems, err error) {
	settings, err := validation.Compile(c)
	if err != nil {
		return Config{}, nil, err
	}
	return settings.Config, settings.Warnings, nil
}
