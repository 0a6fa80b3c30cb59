// Package config validates Postern's settings and compiles their rules. The public package forwardauth/config defines
// the settings themselves.
//
// Start at [Compile], which turns a [Config] as the operator wrote it into [Settings], or reports every problem in it.
// It reads the files that the config names, and changes nothing. [Vocabulary] applies the same validation to the sites,
// apps and roles that an admin stores.
package config

import (
	"time"

	public "github.com/postern/postern/forwardauth/config"
)

// These aliases spare the engine's packages a second import. The public package documents them.
type (
	Config             = public.Config
	TLS                = public.TLS
	Backup             = public.Backup
	Brand              = public.Brand
	Session            = public.Session
	Admins             = public.Admins
	Verifier           = public.Verifier
	ClientCertificates = public.ClientCertificates
	Notify             = public.Notify
	SMTP               = public.SMTP
	Provider           = public.Provider
	Claims             = public.Claims
	Directory          = public.Directory
	LDAPAttributes     = public.LDAPAttributes
	LDAPServer         = public.LDAPServer
	Site               = public.Site
	Path               = public.Path
	App                = public.App
	Duration           = public.Duration
	Size               = public.Size
	Problem            = public.Problem
	Problems           = public.Problems
)

// Off switches off a [Duration] that has a default.
const Off = public.Off

const (
	day           = 24 * time.Hour
	megabyte Size = 1 << 20
)
