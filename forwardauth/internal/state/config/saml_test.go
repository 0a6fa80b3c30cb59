package config

import (
	"fmt"
	"strings"
	"testing"
	"time"
)

func TestSAMLSettings(t *testing.T) {
	compile := func(change func(*Provider)) (*Settings, error) {
		provider := Provider{Name: "campus", Type: SAML, Metadata: "https://idp.test/metadata", Allow: []string{"anyone"}}
		change(&provider)
		return Compile(Config{URL: "https://login.example.com", Providers: []Provider{provider}})
	}
	for want, change := range map[string]func(*Provider){
		"metadata: is missing":         func(p *Provider) { p.Metadata = "" },
		"use https, or a file":         func(p *Provider) { p.Metadata = "http://idp.test/metadata" },
		"no such file":                 func(p *Provider) { p.Metadata = "absent.xml" },
		"not the SAML metadata":        func(p *Provider) { p.Metadata = "saml.go" },
		"recheck: has no effect":       func(p *Provider) { p.Recheck = Duration(time.Minute) },
		"recheck_grace: has no effect": func(p *Provider) { p.RecheckGrace = Duration(time.Minute) },
		"logout: has no effect":        func(p *Provider) { p.Logout = true },
		"metadata: has no effect": func(p *Provider) {
			p.Type = GitHub
			p.ClientID = "x"
		},
	} {
		if _, err := compile(change); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	settings, err := compile(func(p *Provider) { p.Allow = []string{"domain:example.com"} })
	if err != nil || !strings.Contains(settings.Warnings.Error(), "every email is dropped") {
		t.Fatalf("a rule that no email can reach: %v, %v", settings, err)
	}
	if _, err := Compile(settings.Config); err != nil {
		t.Errorf("with its defaults filled in: %v", err)
	}
}
