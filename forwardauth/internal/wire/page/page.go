// Package page renders Postern's HTML pages with a shared layout, a shared style sheet and a strict content security
// policy. A package that has pages embeds its own templates, wraps each with [New], and sends it with
// [Template.Write].
package page

import (
	"bytes"
	"crypto/sha256"
	"embed"
	"encoding/base64"
	"fmt"
	"html/template"
	"io/fs"
	"net/http"
	"net/url"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth/internal/base/language"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/core"
)

var (
	//go:embed templates
	templates embed.FS
	//go:embed assets/*.js
	scripts embed.FS
	// The style sheet is inlined, because the "No access" page is served from the protected site's own host.
	//go:embed assets/style.css
	style string
)

// styleSource returns the content security policy source that allows one inline style sheet.
func styleSource(css string) string {
	sum := sha256.Sum256([]byte(css))
	return " 'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
}

var ownStyle = styleSource(style)

// contentPolicy returns a page's Content-Security-Policy. It has no form-action, because browsers would apply that to
// the redirects that follow a sign-in.
func contentPolicy(settings *config.Settings, view layoutData) string {
	styles := ownStyle
	images := " " + settings.Origin
	scripts := ""
	if view.BrandStyle != "" {
		styles += styleSource(string(view.BrandStyle))
	}
	if !view.Scriptless {
		images = " 'self'"
		scripts = "; script-src 'self'; connect-src 'self'"
	}
	return "default-src 'none'; style-src" + styles + "; img-src data:" + images + "; base-uri 'none'; frame-ancestors 'none'" + scripts
}

var functions = template.FuncMap{
	"style":   func() template.CSS { return template.CSS(style) },
	"join":    func(separator string, items []string) string { return strings.Join(items, separator) },
	"lines":   func(items []string) string { return strings.Join(items, "\n") },
	"strong":  func(text string) template.HTML { return "<strong>" + escape(text) + "</strong>" },
	"code":    func(text string) template.HTML { return "<code>" + escape(text) + "</code>" },
	"segment": url.PathEscape,
	"list":    func(items ...any) []any { return items },
	"initial": func(name string) string { return strings.ToUpper(string([]rune(name + " ")[0])) },
	"stamp":   func(t time.Time) string { return t.UTC().Format(time.RFC3339) },
	"minute":  func(t time.Time) string { return t.UTC().Format("2006-01-02 15:04 UTC") },
}

func escape(text string) template.HTML { return template.HTML(template.HTMLEscapeString(text)) }

// functionsIn returns the template functions that depend on the language. "t" translates a format string and fills in
// its arguments, which are escaped unless they come from "strong" or "code".
func functionsIn(l language.Language) template.FuncMap {
	return template.FuncMap{
		"device": func(userAgent string) string { return device(l, userAgent) },
		"t": func(format string, args ...any) template.HTML {
			for i, arg := range args {
				if _, isHTML := arg.(template.HTML); !isHTML {
					args[i] = escape(fmt.Sprint(arg))
				}
			}
			return template.HTML(fmt.Sprintf(string(escape(l.Text(format))), args...))
		},
	}
}

// Template is one page, parsed on its first use in each language.
type Template struct {
	parsed func(language.Language) *template.Template
}

// New returns the page in templates/NAME.html, which defines "content".
func New(files fs.FS, name string) Template {
	return Template{parsed: language.Each(func(l language.Language) *template.Template {
		layout := template.New("layout.html").Funcs(functions).Funcs(functionsIn(l))
		template.Must(layout.ParseFS(templates, "templates/layout.html", "templates/parts.html", "templates/admin-parts.html"))
		return template.Must(layout.ParseFS(files, "templates/"+name+".html"))
	})}
}

// View is what the layout shows around a page.
type View struct {
	// Language is the language of the page. Title and Notice are given in English and translated into it.
	Language language.Language
	Title    string
	Status   int // 200 if zero
	Error    string
	Notice   string
	// Warnings describe input that was accepted but may be a mistake.
	Warnings []string
	// Nav puts the page in the wide layout with a menu.
	Nav *Nav
	// Scriptless leaves out scripts and uses absolute links, for a page that may be served from another host.
	Scriptless bool
	Data       any
}

// layoutData is what the templates receive: a view, and the values that come from the settings.
type layoutData struct {
	View
	Base       string // Postern's URL
	Name       string
	Help       string
	HasLogo    bool
	BrandStyle template.CSS
}

// Nav is the menu of a signed-in person.
type Nav struct {
	User    string
	Admin   bool
	Section string
}

// InAdmin reports whether the current section is one of the admin pages.
func (n *Nav) InAdmin() bool { return n.Section != "home" && n.Section != "account" }

// Write sends a page.
func (t Template) Write(w http.ResponseWriter, env *core.Env, view View) {
	settings := env.Settings
	view.Title = view.Language.Text(view.Title)
	view.Notice = view.Language.Text(view.Notice)
	data := layoutData{
		View:       view,
		Base:       settings.URL,
		Name:       settings.Name(),
		Help:       settings.Brand.Help,
		HasLogo:    settings.Logo != "",
		BrandStyle: template.CSS(brandStyle(settings.Brand.Color)),
	}
	if !view.Scriptless {
		// Relative links keep working when "url" is mistyped, so the page can say so.
		data.Base = settings.BasePath
	}
	var body bytes.Buffer
	if err := t.parsed(view.Language).Execute(&body, data); err != nil {
		env.Log.Error("a page cannot be drawn", zap.Error(err))
		http.Error(w, "The page cannot be drawn.", http.StatusInternalServerError)
		return
	}
	header := w.Header()
	header.Set("Content-Type", "text/html; charset=utf-8")
	header.Set("Content-Language", string(view.Language))
	header.Set("Content-Security-Policy", contentPolicy(settings, data))
	header.Set("X-Frame-Options", "DENY")
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Cache-Control", "no-store")
	// With no-referrer, browsers would send "Origin: null" with forms, which fails the CSRF check.
	header.Set("Referrer-Policy", "strict-origin")
	w.WriteHeader(max(view.Status, http.StatusOK))
	_, _ = body.WriteTo(w)
}

// ServeScript serves /assets/{file}.
func ServeScript(w http.ResponseWriter, r *http.Request) {
	script, err := scripts.ReadFile("assets/" + r.PathValue("file"))
	if err != nil {
		http.NotFound(w, r)
		return
	}
	sum := sha256.Sum256(script)
	w.Header().Set("Content-Type", "text/javascript; charset=utf-8")
	w.Header().Set("Cache-Control", "no-cache")
	w.Header().Set("ETag", `"`+base64.RawURLEncoding.EncodeToString(sum[:12])+`"`)
	// Browsers fetch JavaScript modules with CORS.
	w.Header().Set("Access-Control-Allow-Origin", "*")
	http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(script))
}
