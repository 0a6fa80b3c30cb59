package connector

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/postern/postern/forwardauth/internal/state/config"
)

// protocol is what every provider is asked, for one that does not speak OAuth.
// Each has its own way to sign in, which ends in a [Profile].
type protocol interface {
	// origin names whose subjects these are.
	origin() string
	// reach tries the provider without any person, and returns its time, if given.
	reach(context.Context) (time.Time, error)
}

// prepare gives a provider its OAuth dialect, or else its protocol. It contacts nothing.
func (p *Provider) prepare() (err error) {
	kind, known := types[p.Type]
	switch {
	case known:
		p.traits, p.dialect = kind.traits, kind.dialect(p)
		p.usesParams.Store(p.ClientSecret == "" || p.secretInBody)
	case p.Type == config.SAML:
		p.protocol, err = newSAML(p)
	case p.Type == config.LDAP:
		p.protocol, err = newDirectory(p)
	default:
		err = fmt.Errorf("provider %s: the type %s is not known", p.Name, p.Type)
	}
	return err
}

func (p *Provider) speaksOpenID() bool { return p.protocol == nil && p.endpoint == nil }

// Visited returns those to which a browser is sent: all but the directories.
func (all Providers) Visited() Providers {
	return slices.DeleteFunc(slices.Clone(all), func(p *Provider) bool { return p.Type == config.LDAP })
}
