package forwardauth_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"os"

	"github.com/postern/postern/forwardauth"
)

// A Go program guards its own handler, and leaves a finer decision to Postern's evaluator.
func Example() {
	dir, err := os.MkdirTemp("", "postern")
	check(err)
	defer func() { check(os.RemoveAll(dir)) }()
	config := forwardauth.Config{
		URL: "https://login.example.com", DataDir: dir,
		Roles: map[string][]string{"reader": {"post:content/viewer/view"}},
		Sites: []forwardauth.Site{{Host: "blog.example.com", Allow: []string{"signed-in"}}},
	}

	admin, err := forwardauth.OpenAdmin(context.Background(), config)
	check(err)
	check(admin.AddUser(context.Background(), "sam", forwardauth.UserChange{Roles: []string{"reader"}}))
	secret, err := admin.CreateToken(context.Background(), "sam", forwardauth.TokenSpec{Name: "script"})
	check(errors.Join(err, admin.Close()))

	engine, err := forwardauth.New(config)
	check(err)
	defer func() { check(engine.Close()) }()
	mux := http.NewServeMux()
	mux.Handle("login.example.com/", engine.Handler())
	mux.Handle("blog.example.com/", engine.Middleware(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		who := forwardauth.IdentityFrom(r.Context())
		result := who.Evaluate(forwardauth.Case{Permissions: []string{"post:content/viewer/view"}})
		fmt.Println(who.Name, "may read:", result.Allowed)
	})))

	request := httptest.NewRequest(http.MethodGet, "https://blog.example.com/", nil)
	request.Header.Set("Authorization", "Bearer "+secret)
	mux.ServeHTTP(httptest.NewRecorder(), request)
	// Output: sam may read: true
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
