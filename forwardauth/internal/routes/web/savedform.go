package web

import (
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth/internal/base/language"
)

// When a form needs a recent sign-in, its values are encrypted into the return URL of the login page. After signing
// in, the user sees the form filled in again. It is never submitted automatically.

// SavedFormPurpose is the sealing purpose of saved forms. The router's sealer must be created for it.
const SavedFormPurpose = "typed form"

const (
	maxSavedForm      = 2000 // bytes; proxies limit the length of a URL
	savedFormLifetime = time.Hour
)

var noticeResumed = language.Phrase("Nothing was done yet, because you had to sign in again. Send the form once more.")

type savedForm struct {
	UserID string
	Page   string
	Fields url.Values
	Until  time.Time
}

// saveForm returns a query string that restores the posted form on the given page. Secrets are left out, and so are
// all fields if they would make the URL too long.
func (v *Visit) saveForm(page string) string {
	if v.Login == nil {
		return ""
	}
	form := savedForm{
		UserID: v.Login.User.ID,
		Page:   page,
		Fields: maps.Clone(v.PostForm),
		Until:  v.router.env.Now().Add(savedFormLifetime),
	}
	maps.DeleteFunc(form.Fields, func(name string, _ []string) bool {
		return strings.Contains(name, "password") || slices.Contains([]string{"code", "token", "state", "credential"}, name)
	})
	sealed, err := v.router.sealer.Seal(SavedFormPurpose, form)
	if len(sealed) > maxSavedForm {
		form.Fields = nil
		sealed, err = v.router.sealer.Seal(SavedFormPurpose, form)
	}
	if err != nil {
		return ""
	}
	return "?typed=" + url.QueryEscape(sealed)
}

// restoreForm loads the values that saveForm saved, if the user and the page are the same and they have not expired.
func (v *Visit) restoreForm() {
	sealed := v.Form.Get("typed")
	if v.Method != http.MethodGet || sealed == "" {
		return
	}
	var form savedForm
	if err := v.router.sealer.Open(SavedFormPurpose, sealed, &form); err != nil {
		return
	}
	if form.UserID == v.Login.User.ID && form.Page == v.URL.EscapedPath() && form.Until.After(v.router.env.Now()) {
		v.PostForm = form.Fields
		v.resumed = true
		maps.Copy(v.Form, form.Fields)
	}
}

// Unsaved returns the form values to show again, either because saving failed with the error after or because the user
// had to sign in first. Otherwise it returns nil.
func (v *Visit) Unsaved(after error) url.Values {
	if after == nil && !v.resumed {
		return nil
	}
	return v.PostForm
}
