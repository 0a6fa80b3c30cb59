package web

import (
	"cmp"

	"github.com/postern/postern/forwardauth/internal/directory"
	"github.com/postern/postern/forwardauth/internal/refusal"
)

// CreateToken makes the token that the layout's "tokens" form describes, and returns its secret.
func (v *Visit) CreateToken(owner directory.Ref) (string, error) {
	spec := directory.TokenSpec{Name: v.Field("name"), Hosts: Words(v.Field("hosts"))}
	if err := spec.Expires.UnmarshalText([]byte(cmp.Or(v.Field("expires"), "off"))); err != nil {
		return "", refusal.Invalid("%v.", err)
	}
	_, secret, err := v.router.CreateToken(v.Context(), v.Actor(), owner, spec)
	if err != nil {
		return "", err
	}
	return secret, nil
}
