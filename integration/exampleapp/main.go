// Exampleapp is the smallest application that uses Postern's service login.
// Register it under "apps", with its /logged-out as the logout_url, and run:
//
//	APP_SECRET=… exampleapp -listen 127.0.0.1:3000 -url http://localhost:3000 -postern http://localhost:9090
package main

import (
	"bytes"
	"encoding/json"
	"flag"
	"fmt"
	"html/template"
	"log"
	"net/http"
	"os"
	"time"
)

var (
	listen  = flag.String("listen", "127.0.0.1:3000", "the address to listen on")
	own     = flag.String("url", "http://localhost:3000", "this application's URL")
	postern = flag.String("postern", "http://localhost:9090", "Postern's URL")
	name    = flag.String("name", "example", "this application's name in Postern")

	client = &http.Client{Timeout: 10 * time.Second}
	page   = template.Must(template.New("").Parse(`<!doctype html><title>Example</title>
{{if .User}}<p>Signed in as {{.User}}.</p>
<form method="post" action="{{.Postern}}/logout"><input type="hidden" name="app" value="{{.App}}"><button>Sign out</button></form>
{{else}}<p>Not signed in.</p><a href="/login">Sign in</a>{{end}}`))
)

// answer holds the fields of all of Postern's answers.
type answer struct {
	LoginToken, LoginURL, ServiceToken, Username string
	Reasons                                      map[string]string
}

func main() {
	flag.Parse()
	http.HandleFunc("GET /{$}", home)
	http.HandleFunc("GET /login", login)
	http.HandleFunc("GET /back", back)
	// An application that caches verifications would forget this token here.
	http.HandleFunc("POST /logged-out", func(http.ResponseWriter, *http.Request) { log.Print("a service token was logged out") })
	log.Fatal((&http.Server{Addr: *listen, ReadHeaderTimeout: 10 * time.Second}).ListenAndServe())
}

// home verifies on every request, so a logout anywhere shows at once.
func home(w http.ResponseWriter, r *http.Request) {
	var verified answer
	if cookie, err := r.Cookie("service_token"); err == nil {
		if verified, err = call("/verify", map[string]any{"serviceToken": cookie.Value}); err != nil {
			http.Error(w, err.Error(), http.StatusBadGateway)
			return
		}
	}
	if err := page.Execute(w, map[string]string{"User": verified.Username, "Postern": *postern, "App": *name}); err != nil {
		log.Print(err)
	}
}

func login(w http.ResponseWriter, r *http.Request) {
	begun, err := call("/begin-auth", map[string]any{"return": map[string]string{"url": *own + "/back", "via": "redirect"}})
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadGateway)
		return
	}
	keep(w, r, "login_token", begun.LoginToken)
	http.Redirect(w, r, begun.LoginURL, http.StatusSeeOther)
}

func back(w http.ResponseWriter, r *http.Request) {
	if cookie, err := r.Cookie("login_token"); err == nil {
		verified, err := call("/verify", map[string]any{"loginToken": cookie.Value, "loginProof": r.FormValue("loginProof")})
		if err != nil {
			http.Error(w, err.Error(), http.StatusBadGateway)
			return
		}
		if verified.ServiceToken != "" {
			keep(w, r, "service_token", verified.ServiceToken)
		}
	}
	http.Redirect(w, r, "/", http.StatusSeeOther)
}

func keep(w http.ResponseWriter, r *http.Request, name, value string) {
	http.SetCookie(w, &http.Cookie{Name: name, Value: value, Path: "/", HttpOnly: true, Secure: r.TLS != nil, SameSite: http.SameSiteLaxMode})
}

// call returns no error for a refusal with reasons: that is an answer.
func call(path string, body map[string]any) (got answer, err error) {
	encoded, err := json.Marshal(body)
	if err != nil {
		return got, err
	}
	request, err := http.NewRequest(http.MethodPost, *postern+path, bytes.NewReader(encoded))
	if err != nil {
		return got, err
	}
	request.Header.Set("Authorization", "Bearer "+os.Getenv("APP_SECRET"))
	request.Header.Set("Content-Type", "application/x-login-box+json")
	response, err := client.Do(request)
	if err != nil {
		return got, err
	}
	defer func() { _ = response.Body.Close() }()
	if err = json.NewDecoder(response.Body).Decode(&got); err == nil && response.StatusCode != http.StatusOK && got.Reasons == nil {
		err = fmt.Errorf("%s answered %s", path, response.Status)
	}
	return got, err
}
