package api_test

import (
	"context"
	"strings"
	"testing"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
)

func TestAnIDWorksAsTheName(t *testing.T) {
	w := NewWorld(t)
	byName := w.Administer("200 GET /api/users/bob")
	id := byName.Field("id")
	guestID := w.Administer("200 GET /api/users/guest").Field("id")
	Equal(t, "the record", w.Administer("200 GET /api/users/"+strings.ToUpper(id)).Content, byName.Content)
	w.Administer("409 PUT /api/users/"+id, "200 POST /api/users/"+id+` {"display_name": "B"}`).Expect(200, `"name":"bob"`, `"B"`)
	w.Administer("201 PUT /api/groups/ops", "200 PUT /api/groups/ops/members/"+id).Expect(200, `"user":"bob"`)
	Lacks(t, "the members", w.Administer("204 DELETE /api/groups/ops/members/"+id, "200 GET /api/groups/ops/members").Content, "bob")

	own := w.Administer(`201 POST /api/tokens {"name": "t", "user": "`+id+`"}`).Expect(201, `"user":"bob"`).Field("token")
	w.API(own, "GET /api/tokens?user="+id, "").Expect(200, `"name":"t"`)
	w.API(own, "GET /api/tokens?user="+guestID, "").Expect(403)
	w.API(own, "GET /api/users/"+id, "").Expect(403)
	w.SignedIn("bob")
	w.Administer("200 GET /api/sessions?user="+id).Expect(200, `"user":"bob"`)
	Lacks(t, "the sessions", w.Administer("204 DELETE /api/users/"+id+"/sessions", "200 GET /api/sessions").Content, "bob")
	w.Administer("204 DELETE /api/users/"+id+"/factors", "201 POST /api/users/"+id+"/password-link",
		"204 DELETE /api/users/"+id, "404 GET /api/users/bob", "404 GET /api/users/"+id)

	// A name may look like an id.
	w.Administer("201 PUT /api/users/"+id, "200 GET /api/users/"+id)
}

func TestANameThatIsAnothersID(t *testing.T) {
	w := NewWorld(t)
	id := w.Administer("200 GET /api/users/bob").Field("id")
	w.CLI(func(ctx context.Context, admin *forwardauth.Admin) error {
		return admin.AddUser(ctx, id, forwardauth.UserChange{})
	})
	w.Administer("409 DELETE /api/users/"+id, "409 PUT /api/groups/staff/members/"+id, `409 POST /api/tokens {"name": "t", "user": "`+id+`"}`)
	w.Token("bob")
	Lacks(t, "the namesake's tokens", w.API(w.Token(id), "GET /api/tokens?user="+id, "").Expect(200, id).Content, "bob")
}
