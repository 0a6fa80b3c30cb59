package main

import (
	"fmt"
	"path/filepath"

	"github.com/postern/postern/integration/rig"
)

func caddy(b bench) {
	cookies, address, application := cookieOf(b.seed("one", 1)[0]), b.Address(), b.startBaseline()
	second := b.Address()
	b.Start(address, rig.CaddyModule, "run", "--config", b.Write("Caddyfile", fmt.Sprintf(`{
		admin off
		default_bind 127.0.0.1
		postern {
			url %s
			data_dir one
			site %[2]s {
				allow group:staff
			}
		}
	}
	http://%[2]s%[3]s {
		postern
		respond ok
	}
	http://bare0.example.com%[3]s {
		respond ok
	}
	http://%[2]s%[4]s {
		postern
		reverse_proxy %[5]s
	}
	http://bare0.example.com%[4]s {
		reverse_proxy %[5]s
	}`, loginURL, firstHost, rig.Port(address), rig.Port(second), application)))
	for _, site := range [][2]string{{"respond", address}, {"reverse_proxy", second}} {
		at := func(name, host string) target {
			return aim(site[0]+", "+name, "http://"+site[1]+"/pages/home", "Host", host, "Cookie", cookies)
		}
		b.compare(at("unguarded", "bare0.example.com"), at("guarded", firstHost))
	}
}

// site aims at a proxy's site, once it is clear that a stranger is let in or not, as meant.
func (b bench) site(name, front, cookies string, guarded bool) target {
	page := "https://" + firstHost + rig.Port(front) + "/pages/home"
	client := b.Client()
	stranger := 200
	if guarded {
		stranger = 401
	}
	// wrk would count a redirect to the login page as a success.
	if with, without := client.Send(
		"GET",
		page,
		"",
		"Cookie",
		cookies,
	).Status, client.Send(
		"GET",
		page,
		"",
	).Status; with != 200 ||
		without != stranger {
		b.Fatalf("%s answers %d with the cookie and %d without", name, with, without)
	}
	return aim(name, "https://"+front+"/pages/home", "Host", firstHost, "Cookie", cookies)
}

func nginx(b bench) {
	cookies, application := cookieOf(b.seed("one", 1)[0]), b.startBaseline()
	asking := func(name, asked string, guarded bool, changes ...string) target {
		own, front := rig.New(b.T), b.Address()
		// A new connection to the application for each request would drown the rest, and use up the ports.
		changes = append(changes, "app.example.com", firstHost, "http://"+application, "http://application")
		own.Nginx(front, "keepalive_requests 1000000; upstream application { server "+application+"; keepalive 32; }\n"+
			own.NginxExample(front, asked, application, changes...))
		return b.site("nginx asking "+name, front, cookies, guarded)
	}
	socket := "unix:" + filepath.Join(b.Dir, "postern.sock")
	b.serveAt(socket, "one", "", oneRule)
	b.compare(
		asking("nothing", application, false, "auth_request /.postern;", ""),
		asking("an empty handler", b.startBaseline(), false),
		asking("Postern", b.serve("one", oneRule).address, true),
		asking("Postern, Unix socket", socket, true),
	)
}

func traefik(b bench) {
	cookies, application := cookieOf(b.seed("one", 1)[0]), b.startBaseline()
	authority, certificate, key := b.PrivateCA("postern")
	asking := func(name, asked string, guarded bool, changes ...string) target {
		front := b.Address()
		example := b.Example(
			"traefik.yml.example",
			append(changes, "app.example.com", firstHost, "127.0.0.1:9090", asked, "127.0.0.1:3000", application)...)
		b.Traefik(front, example)
		return b.site("asking "+name, front, cookies, guarded)
	}
	overTLS := b.serveAt(b.Address(), "one", fmt.Sprintf("tls: {cert: %s, key: %s}\n", certificate, key), oneRule)
	b.compare(
		asking("nothing", application, false, "      middlewares: [postern]\n", ""),
		asking("an empty handler, HTTP/1.1", b.startBaseline(), false),
		asking("Postern, HTTP/1.1", b.serve("one", oneRule).address, true),
		asking("an empty handler, TLS, HTTP/2", b.startBaseline("-cert", certificate, "-key", key), false, rig.TraefikOverTLS(authority)...),
		asking("Postern, TLS, HTTP/2", overTLS.address, true, rig.TraefikOverTLS(authority)...),
	)
}
