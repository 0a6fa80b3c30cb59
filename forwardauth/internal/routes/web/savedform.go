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

// A form that needs a recent login travels through that login in its return URL, sealed.
// It comes back as a page that is filled in, and is never sent again unasked.

// TypedPurpose is what the router's sealer must be for.
const TypedPurpose = "typed form"

const (
	maxTyped      = 2000 // bytes in the URL, which proxies bound
	typedLifetime = time.Hour
)

var noticeResumed = language.Phrase("Nothing was done yet, because you had to sign in again. Send the form once more.")

type typedForm struct {
	UserID, Page string
	Fields       url.Values
	Until        time.Time
}

// keepTyped returns the query that brings this post back to a page.
func (v *Visit) keepTyped(page string) string {
	if v.Login == nil {
		return ""
	}
	form := typedForm{UserID: v.Login.User.ID, Page: page, Fields: maps.Clone(v.PostForm), Until: v.router.env.Now().Add(typedLifetime)}
	maps.DeleteFunc(form.Fields, func(name string, _ []string) bool {
		return strings.Contains(name, "password") || slices.Contains([]string{"code", "token", "state", "credential"}, name)
	})
	sealed, err := v.router.sealer.Seal(TypedPurpose, form)
	if len(sealed) > maxTyped {
		form.Fields = nil
		sealed, err = v.router.sealer.Seal(TypedPurpose, form)
	}
	if err != nil {
		return ""
	}
	return "?typed=" + url.QueryEscape(sealed)
}

// resumeTyped undoes keepTyped, for the same person on the same page.
func (v *Visit) resumeTyped() {
	var form typedForm
	if sealed := v.Form.Get("typed"); v.Method != http.MethodGet || sealed == "" || v.router.sealer.Open(TypedPurpose, sealed, &form) != nil {
		return
	}
	if form.UserID == v.Login.User.ID && form.Page == v.URL.EscapedPath() && form.Until.After(v.router.env.Now()) {
		v.PostForm = form.Fields
		v.resumed = true
		maps.Copy(v.Form, form.Fields)
	}
}

// Unsaved returns what was typed into a form and not saved: because of a refusal, or a login in between.
func (v *Visit) Unsaved(after error) url.Values {
	if after == nil && !v.resumed {
		return nil
	}
	return v.PostForm
}
