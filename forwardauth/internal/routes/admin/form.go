package admin

import (
	"context"
	"errors"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/postern/postern/forwardauth/internal/accounts/directory"
	"github.com/postern/postern/forwardauth/internal/base/picture"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/wire/page"
)

// data is what a template shows.
type data map[string]any

// outcome is what came of a posted form. It is zero for a page that was only opened.
type outcome struct {
	// err is the refusal or the failure, if there was one.
	err error
	// inReview says that nothing was saved, because the admin must first confirm what result says.
	inReview bool
	// result is that of the change, or of its dry run.
	result directory.Result
}

func (o outcome) saved() bool {
	return o.err == nil && !o.inReview
}

// unsaved returns the fields of a form that is to be shown again, or nil.
func (o outcome) unsaved(v *web.Visit) url.Values {
	if o.inReview {
		return v.PostForm
	}
	return v.Unsaved(o.err)
}

// operation reads a form, and calls an operation of package directory with it.
type operation func(*web.Visit, directory.Request) (directory.Result, error)

// requestOf returns the request for a real change by the visitor.
func requestOf(v *web.Visit) directory.Request {
	return directory.Request{Actor: v.Actor()}
}

// submit runs a form's operation. A button named "review" asks for a dry run first,
// and then the change is saved only if it alters nobody's access.
func submit(v *web.Visit, operate operation) outcome {
	if v.PostForm.Has("review") {
		preview, err := operate(v, directory.Request{Actor: v.Actor(), DryRun: true})
		if err != nil {
			return outcome{err: err}
		}
		if preview.ChangesAccess() {
			return outcome{inReview: true, result: preview}
		}
	}
	result, err := operate(v, requestOf(v))
	return outcome{err: err, result: result}
}

// onShown adapts an operation that needs only the record in the path.
func onShown(operate func(context.Context, directory.Request, directory.Ref) (directory.Result, error)) operation {
	return func(v *web.Visit, request directory.Request) (directory.Result, error) {
		return operate(v.Context(), request, shown(v))
	}
}

// shown refers to the record in the path, in the version that the form's page showed.
func shown(v *web.Visit) directory.Ref {
	return directory.Ref{Name: v.PathValue("name"), Seen: strings.Fields(v.Field("version"))}
}

// subjectOf refers to the record that a form saves. A form that creates one names it in a field.
func subjectOf(v *web.Visit, mode directory.Mode, field string) directory.Ref {
	if mode == directory.Create {
		return directory.Named(v.Field(field))
	}
	return shown(v)
}

// destination returns the path to which a browser goes once its form is saved.
type destination func(*web.Visit) string

// toList leads to the list of a section.
func toList(section string) destination {
	return func(*web.Visit) string { return "/admin/" + section }
}

// toShown leads to the page of the record in the path.
func toShown(section string) destination {
	return func(v *web.Visit) string { return pathTo(section, v.PathValue("name")) }
}

// toCreated leads to the page of the record that the form's field "name" names.
func toCreated(section string) destination {
	return func(v *web.Visit) string { return pathTo(section, v.Field("name")) }
}

// screen renders a page.
type screen func(v *web.Visit, after outcome) error

func (s screen) get(v *web.Visit) error {
	return s(v, outcome{})
}

// post returns the handler of a form on the screen. Once the change is saved, it redirects to a page
// with the notice named done. Otherwise it shows the screen again, with the refusal or the review.
func (s screen) post(operate operation, next destination, done string) web.Handler {
	return func(v *web.Visit) error {
		after := submit(v, operate)
		if !after.saved() {
			return s(v, after)
		}
		return v.To(next(v) + "?done=" + done)
	}
}

// view is a page that is about to be rendered.
type view struct {
	template page.Template
	section  string // of the navigation
	title    string
	warnings []string
	content  data
}

// show renders a page, with the refusal, the review and the warnings of the form that was posted, if one was.
func show(v *web.Visit, after outcome, target view) error {
	content := target.content
	form := after.unsaved(v)
	content["Form"] = form
	content["Query"] = v.URL.Query()
	problems, err := placeProblems(after.err)
	content["Problems"] = problems
	if errors.Is(err, directory.ErrOutdated) {
		const message = "%s Open this page anew to see how it is now. Sending the form below again replaces that change."
		err = refusal.Conflict(message, refusal.As(err).Message)
	} else if form.Has("version") {
		// The form keeps the version that it had. Otherwise any other refusal would hide a conflicting change.
		content["Version"] = v.Field("version")
	}
	if after.inReview {
		content["Review"] = reviewData(v, after.result.Impact)
	}
	return v.ShowAfter(err, target.template, page.View{
		Title:    target.title,
		Nav:      v.Nav(target.section),
		Notice:   notices[v.Field("done")],
		Warnings: appendMissing(target.warnings, after.result.Warnings),
		Data:     content,
	})
}

// showRecord is show for the page of one record. It adds the warnings that hold for the record, so that they survive a redirect.
func (p Pages) showRecord(v *web.Visit, after outcome, name registry.Name, target view) error {
	warnings, err := p.directory.Warnings.Of(v.Context(), name)
	if err != nil {
		return err
	}
	target.warnings = warnings
	if v.Field("done") == "added" {
		inherited, err := p.directory.Warnings.Inherited(v.Context(), name)
		if err != nil {
			return err
		}
		target.warnings = appendMissing(target.warnings, inherited)
	}
	target.content["IfRemoved"] = p.directory.Warnings.IfRemoved(name)
	return show(v, after, target)
}

func appendMissing(list, more []string) []string {
	for _, item := range more {
		if !slices.Contains(list, item) {
			list = append(list, item)
		}
	}
	return list
}

// fieldOfKey maps a config key to the form field beside which its problems are shown.
var fieldOfKey = map[string]string{
	"allow":                "allow",
	"deny":                 "deny",
	"require":              "require",
	"second_factor_unless": "unless",
	"permissions":          "permissions",
	"prefix":               "prefix",
	"exact":                "prefix",
	"regex":                "prefix",
	"methods":              "methods",
}

// placeProblems sorts the problems of an invalid site, role or app by form field.
// The error that it returns has what is left for the top of the page.
func placeProblems(err error) (map[string][]string, error) {
	invalid, ok := errors.AsType[directory.InvalidConfig](err)
	if !ok {
		return nil, err
	}
	keyPattern := regexp.MustCompile(`^(?:paths\[(\d+)\]\.)?([a-z_]+)(?:\[\d+\])?$`)
	placed := map[string][]string{}
	rest := []string{"Nothing was saved."}
	for _, problem := range invalid.Problems {
		match := keyPattern.FindStringSubmatch(problem.Key)
		if match == nil || fieldOfKey[match[2]] == "" {
			rest = append(rest, problem.String())
			continue
		}
		field := fieldOfKey[match[2]]
		if pathIndex := match[1]; pathIndex != "" {
			field += "." + pathIndex
		}
		placed[field] = append(placed[field], capitalise(problem.Message)+".")
	}
	if len(placed) > 0 {
		rest[0] += " The marked fields say why."
	}
	return placed, refusal.Invalid("%s", strings.Join(rest, "\n"))
}

func capitalise(text string) string {
	return strings.ToUpper(text[:1]) + text[1:]
}

// maxIconUpload is well above the size limit of a picture, so that the refusal can name that limit.
const maxIconUpload = 8 << 20

// iconSaver stores the icon of the site or the app in the path. An empty icon removes it.
type iconSaver func(v *web.Visit, request directory.Request, icon string) (directory.Result, error)

// iconRoutes returns the forms that set and remove the icon of a site or an app.
func iconRoutes(section string, one screen, save iconSaver) map[string]web.Handler {
	upload := func(v *web.Visit, request directory.Request) (directory.Result, error) {
		content, err := v.Upload("file", maxIconUpload)
		if err != nil {
			return directory.Result{}, err
		}
		icon, err := picture.New(content)
		if err != nil {
			return directory.Result{}, refusal.Invalid("That will not do as an icon: %v.", err)
		}
		return save(v, request, string(icon))
	}
	remove := func(v *web.Visit, request directory.Request) (directory.Result, error) {
		return save(v, request, "")
	}
	return map[string]web.Handler{
		"POST /admin/" + section + "/{name}/icon":        one.post(upload, toShown(section), "saved"),
		"POST /admin/" + section + "/{name}/icon/remove": one.post(remove, toShown(section), "removed"),
	}
}
