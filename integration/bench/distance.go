package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/postern/postern/integration/rig"
)

const (
	writers   = 16
	distance  = 5 * time.Millisecond
	appSecret = "the secret of the benchmark's own app"
	callback  = "https://app.example.com/callback"
	form      = "application/x-www-form-urlencoded"
)

// serveOn starts Postern on a database, and returns its address and its config file.
func (b bench) serveOn(database string) (address, config string) {
	address = b.Address()
	config = b.Write(address+".yaml", fmt.Sprintf(`url: %s
listen: %s
database: %s
secret: the operator's own secret
sites: [{host: "*.other.test", allow: [signed-in]}]
apps: [{name: app, secret: "%s", allow: [signed-in], redirect_uris: ["%s"], grants: [authorization_code, refresh_token]}]
`, loginURL, address, database, appSecret, callback))
	b.Start(address, rig.Postern, "serve", "--config", config).AwaitLog("serving", 1)
	return address, config
}

func (b bench) addWriters(config string) {
	for i := range writers {
		b.Run(rig.Password, rig.Postern, "user", "add", fmt.Sprint("user", i), "--password-stdin", "--config", config)
	}
}

// throughProxy does a proxy's part: the login host is Postern, and it is asked about any other.
type throughProxy struct {
	http.RoundTripper
	postern string
}

func (p throughProxy) RoundTrip(r *http.Request) (*http.Response, error) {
	asked := r.Clone(r.Context())
	asked.URL.Scheme = "http"
	asked.URL.Host = p.postern
	for name, value := range map[string]string{"Method": r.Method, "Proto": "https", "Host": r.URL.Host, "Uri": r.URL.RequestURI(), "For": "192.0.2.1"} {
		asked.Header.Set("X-Forwarded-"+name, value)
	}
	if "https://"+r.URL.Host != loginURL {
		asked.URL.Path = "/authrequest"
		asked.URL.RawQuery = "redirect=1"
	}
	return p.RoundTripper.RoundTrip(asked)
}

// person is one client, with a user of their own. All share an address, as an office does.
type person struct {
	*rig.Client
	name, refreshToken string
	visits             int
}

func (b bench) people(postern string) (all []*person) {
	for i := range writers {
		p := &person{Client: b.Client(), name: fmt.Sprint("user", i)}
		p.Transport = throughProxy{p.Transport, postern}
		all = append(all, p)
	}
	return all
}

func unless(status int, answer rig.Answer, err error) error {
	if err == nil && answer.Status != status {
		return fmt.Errorf("%s: %d %s", answer.URL, answer.Status, answer.Body)
	}
	return err
}

func (p *person) logIn() (err error) {
	if p.Jar, err = cookiejar.New(nil); err != nil {
		return err
	}
	answer, err := p.Try(
		"POST",
		loginURL+"/login",
		url.Values{"username": {p.name}, "password": {rig.Password}}.Encode(),
		"Content-Type",
		form,
	)
	return unless(http.StatusSeeOther, answer, err)
}

// handOff visits a site for the first time: there, to the login host, back with a code, and in.
func (p *person) handOff() error {
	p.visits++
	address := fmt.Sprintf("https://site%d.other.test/", p.visits)
	for hop := 1; ; hop++ {
		answer, err := p.Try("GET", address, "", "Accept", "text/html")
		if address = answer.Header.Get("Location"); hop == 4 {
			return unless(http.StatusOK, answer, err)
		}
		if err != nil || address == "" {
			return unless(http.StatusFound, answer, err)
		}
	}
}

func (p *person) askForTokens(fields url.Values) error {
	fields.Set("client_id", "app")
	fields.Set("client_secret", appSecret)
	answer, err := p.Try("POST", loginURL+"/token", fields.Encode(), "Content-Type", form)
	var tokens struct {
		Refresh string `json:"refresh_token"`
	}
	if err = unless(http.StatusOK, answer, err); err == nil {
		err = json.Unmarshal([]byte(answer.Body), &tokens)
	}
	p.refreshToken = tokens.Refresh
	return err
}

func (p *person) authorize() error {
	query := url.Values{"response_type": {"code"}, "client_id": {"app"}, "redirect_uri": {callback}, "scope": {"openid"}}
	back, err := url.Parse(p.Step(loginURL + "/auth?" + query.Encode()).Header.Get("Location"))
	if err != nil {
		return err
	}
	return p.askForTokens(url.Values{"grant_type": {"authorization_code"}, "code": {back.Query().Get("code")}, "redirect_uri": {callback}})
}

func (p *person) refresh() error {
	return p.askForTokens(url.Values{"grant_type": {"refresh_token"}, "refresh_token": {p.refreshToken}})
}

// crowd is one side of a comparison of writes.
type crowd struct {
	name   string
	people []*person
}

// rate has each person repeat some work for one run, in which all of it must succeed.
func (b bench) rate(c crowd, work func(*person) error) float64 {
	var done atomic.Int64
	var group sync.WaitGroup
	began, errs := time.Now(), make([]error, len(c.people))
	for i, p := range c.people {
		group.Go(func() {
			for errs[i] == nil && time.Since(began) < time.Duration(*seconds)*time.Second {
				errs[i] = work(p)
				done.Add(1)
			}
		})
	}
	group.Wait()
	b.Must(errors.Join(errs...))
	return float64(done.Load()) / time.Since(began).Seconds()
}

// compareWrites is compare for work that wrk cannot do.
func (b bench) compareWrites(work func(*person) error, base, other crowd) {
	sides := []crowd{base, other}
	var rates [2][]float64
	var shares []float64
	for _, side := range sides {
		b.rate(side, work) // to warm up
	}
	for round := range *rounds {
		for turn := range sides {
			i := (round + turn) % len(sides)
			rates[i] = append(rates[i], b.rate(sides[i], work))
		}
		shares = append(shares, rates[1][round]/rates[0][round])
	}
	note(base.name, "%7.0f a second", median(rates[0]))
	note(other.name, "%7.0f a second  %.2f  (%.2f to %.2f)", median(rates[1]), median(shares), slices.Min(shares), slices.Max(shares))
}

// logins sends both sides through a relay, so that they differ in the delay alone.
func logins(b bench) {
	database := b.Postgres()
	near, config := b.serveOn(database.Away(0))
	far, _ := b.serveOn(database.Away(distance))
	b.addWriters(config)
	b.compareWrites((*person).logIn, crowd{"logins, 16 clients", b.people(near)}, crowd{"with PostgreSQL 5 ms away", b.people(far)})
}

func writes(b bench) {
	address, config := b.serveOn(b.Postgres().Away(distance))
	b.addWriters(config)
	people := b.people(address)
	for _, p := range people {
		b.Must(p.logIn())
		b.Must(p.authorize())
	}
	b.compareWrites((*person).handOff, crowd{"hand-offs 5 ms away, one client", people[:1]}, crowd{"16 clients", people})
	b.compareWrites((*person).refresh, crowd{"refreshes 5 ms away, one client", people[:1]}, crowd{"16 clients", people})
}
