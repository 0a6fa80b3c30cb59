// Package page draws Postern's pages: one layout, one style sheet and one strict
// content security policy. Each package that has pages keeps its own templates.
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
	// The style sheet is inlined, since a denial is shown on the site's own host.
	//go:embed assets/style.css
	style string
)

func styleSource(css string) string {
	sum := sha256.Sum256([]byte(css))
	return " 'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
}

var ownStyle = styleSource(style)

// contentPolicy has no form-action: browsers would apply it to the redirects after a login.
func contentPolicy(settings *config.Settings, view frame) string {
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

// functionsIn gives templates "t", which translates a format and fills it with text, or with what "strong" and "code" made.
func functionsIn(l language.Language) template.FuncMap {
	return template.FuncMap{
		"device": func(userAgent string) string { return device(l, userAgent) },
		"t": func(format string, args ...any) template.HTML {
			for i, arg := range args {
				if _, marked := arg.(template.HTML); !marked {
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
	// Language is the page's. Title and Notice are translated if they are English.
	Language language.Language
	Title    string
	Status   int // 200 if zero
	Error    string
	Notice   string
	// Warnings are on what was accepted, and may not be what was meant.
	Warnings []string
	// Nav puts the page in the wide layout with a menu.
	Nav *Nav
	// Scriptless is for a page that may be shown on another host.
	Scriptless bool
	Data       any
}

// frame is a view, and what the settings add to it.
type frame struct {
	View
	Base       string // Postern's URL
	Name, Help string
	HasLogo    bool
	BrandStyle template.CSS
}

// Nav is the menu of a signed-in person.
type Nav struct {
	User    string
	Admin   bool
	Section string
}

// InAdmin reports that the section is one of the admin pages.
func (n *Nav) InAdmin() bool { return n.Section != "home" && n.Section != "account" }

// Write sends a page.
func (t Template) Write(w http.ResponseWriter, env *core.Env, view View) {
	settings := env.Settings
	view.Title, view.Notice = view.Language.Text(view.Title), view.Language.Text(view.Notice)
	framed := frame{
		View:       view,
		Base:       settings.URL,
		Name:       settings.Name(),
		Help:       settings.Brand.Help,
		HasLogo:    settings.Logo != "",
		BrandStyle: template.CSS(brandStyle(settings.Brand.Color)),
	}
	if !view.Scriptless {
		// Relative links keep working when "url" is mistyped, so the page can say so.
		framed.Base = settings.BasePath
	}
	var body bytes.Buffer
	if err := t.parsed(view.Language).Execute(&body, framed); err != nil {
		env.Log.Error("a page cannot be drawn", zap.Error(err))
		http.Error(w, "The page cannot be drawn.", http.StatusInternalServerError)
		return
	}
	header := w.Header()
	header.Set("Content-Type", "text/html; charset=utf-8")
	header.Set("Content-Language", string(view.Language))
	header.Set("Content-Security-Policy", contentPolicy(settings, framed))
	header.Set("X-Frame-Options", "DENY")
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Cache-Control", "no-store")
	// Not no-referrer, under which a form's Origin is "null".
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
	w.Header().Set("Access-Control-Allow-Origin", "*") // a module is fetched with CORS
	http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(script))
}
