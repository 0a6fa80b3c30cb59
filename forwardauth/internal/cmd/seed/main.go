// Seed fills a new data directory with signed-in users for the benchmark, far
// faster than logins could. It prints "HOST COOKIE" for each; the hosts are
// site0.example.com and up.
package main

import (
	"bufio"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"net/netip"
	"os"
	"path/filepath"
	"time"

	"github.com/google/uuid"
	"go.uber.org/zap"

	"github.com/postern/postern/forwardauth/internal/accounts/session"
	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/state/audit"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/internal/state/core"
	"github.com/postern/postern/forwardauth/internal/state/installation"
	"github.com/postern/postern/forwardauth/internal/state/store"
	"github.com/postern/postern/forwardauth/internal/state/storetest"
	"github.com/postern/postern/forwardauth/internal/state/throttle"
)

var (
	dataDir = flag.String("data", "", "the data directory")
	address = flag.String("url", "https://login.example.com", "Postern's URL")
	users   = flag.Int("users", 1, "how many users, each with one session")
	sites   = flag.Int("sites", 1, "over how many hosts to spread them")
)

func main() {
	flag.Parse()
	if err := seed(context.Background()); err != nil {
		log.Fatal(err)
	}
}

func seed(ctx context.Context) error {
	settings, err := config.Compile(config.Config{URL: *address, DataDir: *dataDir})
	if err != nil {
		return err
	}
	env := core.NewEnv(settings, zap.NewNop(), time.Now)
	opened, err := installation.Open(ctx, settings, env)
	if err != nil {
		return err
	}
	sessions := session.NewManager(session.Dependencies{
		Env:    env,
		Store:  opened.Store,
		Keys:   opened.Keys,
		Audit:  audit.NewLog(env),
		Limits: throttle.New(env, opened.Store),
	})
	hasUsers, err := opened.Store.Read(ctx).Users().Exist()
	if err != nil {
		return err
	}
	if hasUsers {
		return errors.New("the data directory has users already")
	}
	admin, err := signInAdmin(ctx, opened.Store, sessions)
	if err != nil {
		return err
	}
	if err := opened.Store.Close(); err != nil {
		return err
	}
	if *users > 1 {
		if err := storetest.CrowdAt(ctx, filepath.Join(*dataDir, "postern.db"), *users-1); err != nil {
			return err
		}
	}

	opened, err = installation.Open(ctx, settings, env)
	if err != nil {
		return err
	}
	out := bufio.NewWriter(os.Stdout)
	if err := printCookies(opened.Store.Read(ctx), sessions, admin, out); err != nil {
		return err
	}
	if err := out.Flush(); err != nil {
		return err
	}
	return opened.Store.Close()
}

func signInAdmin(ctx context.Context, db *store.Store, sessions *session.Manager) (login *session.Login, err error) {
	err = db.Update(ctx, func(tx *store.Tx) error {
		user := &store.User{
			ID:          uuid.NewString(),
			Name:        "user000000",
			Email:       "user000000@example.com",
			Domain:      "example.com",
			DisplayName: "User 000000",
			CreatedAt:   time.Now(),
		}
		user.SetLocal(policy.Group, []string{"staff", "team000"})
		user.AddLocal(policy.Role, store.FromAdmin, config.AdminRole)
		if err := tx.Users().Save(nil, user); err != nil {
			return err
		}
		login, _, err = session.NewStarter(sessions).Start(tx, user, session.Proof{Methods: []string{"pwd"}}, session.Client{}, nil)
		return err
	})
	return login, err
}

// printCookies prints a line for each session, the admin's first.
func printCookies(r *store.Reader, sessions *session.Manager, admin *session.Login, out io.Writer) error {
	printed := 0
	line := func(s *store.Session) error {
		host := fmt.Sprintf("site%d.example.com", printed%*sites)
		printed++
		cookie, err := sessions.SiteCookie(&session.Login{Session: s}, host, netip.Addr{}, session.MaxCookie)
		if err != nil {
			return err
		}
		_, err = fmt.Fprintln(out, host, cookie.Value)
		return err
	}
	if err := line(admin.Session); err != nil {
		return err
	}
	for after := ""; ; {
		page, err := r.Sessions().List("", time.Now(), store.Page{After: after, Limit: 1000})
		if err != nil {
			return err
		}
		if len(page) == 0 {
			return nil
		}
		for _, s := range page {
			after = s.ID
			if s.ID == admin.ID {
				continue
			}
			if err := line(s); err != nil {
				return err
			}
		}
	}
}
