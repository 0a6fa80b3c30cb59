package forwardauth_test

import (
	"context"
	"fmt"
	"testing"

	"github.com/postern/postern/forwardauth"
	. "github.com/postern/postern/forwardauth/internal/enginetest"
	"github.com/postern/postern/forwardauth/manage"
)

func TestApplyReportsAndRefuses(t *testing.T) {
	w := NewWorld(t)
	w.CLI(func(ctx context.Context, admin *forwardauth.Admin) error {
		for reason, request := range map[string]manage.Request{
			"is not an action": {User: "bob"},
			"takes no NewName": {Action: manage.ChangeUser, User: "bob", NewName: "rob"},
			"takes no Change":  {Action: manage.RemoveUser, User: "bob", Change: manage.UserChange{Disabled: new(true)}},
			"no user":          {Action: manage.RenameUser, User: "nobody", NewName: "rob", DryRun: true},
		} {
			_, err := admin.Apply(ctx, request)
			Contains(t, "the error", fmt.Sprint(err), reason)
		}

		request := manage.Request{Action: manage.RenameUser, User: "alice", NewName: "alicia", DryRun: true}
		preview, err := admin.Apply(ctx, request)
		Must(t, err)
		Equal(t, "the preview is a dry run", preview.DryRun, true)
		Contains(t, "the changes", JsonText(preview.Changes), `"place":"wiki.example.com/admin","effect":"loses"`)

		request.DryRun = false
		applied, err := admin.Apply(ctx, request)
		Must(t, err)
		Equal(t, "the change is a dry run", applied.DryRun, false)
		Equal(t, "the warnings", JsonText(applied.Warnings), JsonText(preview.Warnings))
		Contains(t, "the warnings", JsonText(applied.Warnings), "user:alice")
		return nil
	})
	w.API(w.Token("alicia"), "GET /api/users/bob", "").Expect(200)
}
