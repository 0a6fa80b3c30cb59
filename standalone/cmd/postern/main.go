// Postern is single sign-on for anything behind nginx, Caddy or Traefik.
package main

import (
	"log/slog"
	"os"

	"github.com/postern/postern/standalone"
)

func main() {
	// The OpenID library writes to the default log; only its errors are news.
	slog.SetDefault(slog.New(slog.NewJSONHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelError})))
	go paceCollector()
	if standalone.Command(standalone.Load).Execute() != nil {
		os.Exit(1)
	}
}
