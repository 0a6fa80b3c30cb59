// Traefik serves a dynamic configuration file with Traefik's own decoder, rule
// matcher, forwarded-header handling and middlewares. Traefik itself
// cannot be installed with "go install", and is slow to compile, so this is a
// module of its own.
//
//	traefik FILE.yml ADDRESS CERTIFICATE KEY [TRUSTED_IP]...
//
// With an empty CERTIFICATE it speaks plain HTTP.
package main

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"os"
	"slices"
	"time"

	"github.com/traefik/paerser/file"
	"github.com/traefik/traefik/v3/pkg/config/dynamic"
	"github.com/traefik/traefik/v3/pkg/middlewares/auth"
	"github.com/traefik/traefik/v3/pkg/middlewares/forwardedheaders"
	"github.com/traefik/traefik/v3/pkg/middlewares/headers"
	"github.com/traefik/traefik/v3/pkg/middlewares/requestdecorator"
	muxer "github.com/traefik/traefik/v3/pkg/muxer/http"
)

func main() {
	if len(os.Args) < 5 {
		log.Fatal("usage: traefik FILE.yml ADDRESS CERTIFICATE KEY [TRUSTED_IP]...")
	}
	handler, err := entryPoint(os.Args[1], os.Args[5:])
	if err != nil {
		log.Fatal(err)
	}
	server := &http.Server{Addr: os.Args[2], Handler: handler, ReadHeaderTimeout: 10 * time.Second}
	if os.Args[3] == "" {
		log.Fatal(server.ListenAndServe())
	}
	log.Fatal(server.ListenAndServeTLS(os.Args[3], os.Args[4]))
}

func entryPoint(path string, trusted []string) (http.Handler, error) {
	var config dynamic.Configuration
	if err := file.Decode(path, &config); err != nil {
		return nil, err
	}
	parser, err := muxer.NewSyntaxParser()
	if err != nil {
		return nil, err
	}
	routes := muxer.NewMuxer(parser)
	for name, router := range config.HTTP.Routers {
		handler, err := chain(config.HTTP, router)
		if err == nil {
			err = routes.AddRoute(router.Rule, "v3", len(router.Rule), handler)
		}
		if err != nil {
			return nil, fmt.Errorf("router %s: %w", name, err)
		}
	}
	decorator := requestdecorator.New(nil)
	return forwardedheaders.NewXForwarded(false, trusted, nil, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		decorator.ServeHTTP(w, r, routes.ServeHTTP)
	}))
}

func chain(config *dynamic.HTTPConfiguration, router *dynamic.Router) (handler http.Handler, err error) {
	handler, err = service(config, router.Service)
	for _, name := range slices.Backward(router.Middlewares) {
		switch middleware := config.Middlewares[name]; {
		case err != nil:
		case middleware.Headers != nil:
			handler, err = headers.NewHeader(handler, *middleware.Headers)
		default:
			handler, err = auth.NewForward(context.Background(), handler, *middleware.ForwardAuth, name)
		}
	}
	return handler, err
}
