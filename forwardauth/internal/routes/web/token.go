package web

import (
	"cmp"

	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
)

// TokenSpec reads the layout's "tokens" form.
func (v *Visit) TokenSpec() (directory.TokenSpec, error) {
	spec := directory.TokenSpec{Name: v.Field("name"), Hosts: Words(v.Field("hosts"))}
	if err := spec.Expires.UnmarshalText([]byte(cmp.Or(v.Field("expires"), "off"))); err != nil {
		return spec, refusal.Invalid("%v.", err)
	}
	return spec, nil
}
