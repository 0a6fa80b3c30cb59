package integration

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"testing"
)

// Each worker is in place before anyone has signed in.
func TestServiceWorkersInChromium(t *testing.T) {
	application := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/public/worker.js" {
			w.Header().Set("Content-Type", "text/javascript")
			w.Header().Set("Service-Worker-Allowed", "/")
			_, _ = fmt.Fprint(w, r.URL.Query().Get("source"))
			return
		}
		_, _ = fmt.Fprintf(w, "<!doctype html>hello %s.", r.Header.Get("Remote-User"))
	}))
	t.Cleanup(application.Close)
	s := startSetup(t, func(s *setup, front, _ string, more settings) {
		s.startNginx(front, s.startStandalone(more), application.Listener.Addr().String())
	}, nil)
	browser := s.chromium()
	controlled := func(onFetch string) *tab {
		worker := "/public/worker.js?source=" + url.QueryEscape(`addEventListener("fetch", (e) => {`+onFetch+`})`)
		tab := s.newTab(browser).open(s.app + "/public/").await("hello .")
		s.equal("the worker", tab.eval(`async (worker) => {
			await navigator.serviceWorker.register(worker, {scope: "/"})
			return (await navigator.serviceWorker.ready).scope
		}`, worker), s.app+"/")
		return tab
	}

	tab := controlled(`e.respondWith(fetch(e.request, {cache: "no-store"}))`).open(s.app + "/page").signIn("bob").await("hello bob.")
	s.equal("through the worker", tab.eval("() => navigator.serviceWorker.controller !== null"), true)

	// What docs/troubleshooting.md advises for a worker that answers from its cache.
	tab = controlled(`if (e.request.mode === "navigate" && !e.request.url.includes("postern_code=")) e.respondWith(new Response("from the cache"))`)
	tab.open(s.login + "/login?url=" + s.app + "/page").signIn("bob").await("from the cache")
	s.equal("its calls", tab.eval(`async () => (await fetch("/api")).text()`), "<!doctype html>hello bob.")
}
