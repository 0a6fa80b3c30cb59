package standalone

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/postern/postern/forwardauth"
)

func (c *cli) serveCommand() *cobra.Command {
	return command("serve", "Run the server; with no config file, a trial on loopback", func(cmd *cobra.Command, _ []string) error {
		ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
		defer stop()
		context.AfterFunc(ctx, stop) // a second signal ends the process at once
		hadFile := false
		isReload := false
		return Serve(ctx, func() (forwardauth.Config, error) {
			config, err := c.config(cmd, false)
			hasFile := !c.isTrial && !c.isEnvironment
			if hadFile && !hasFile {
				return config, errors.New("the config file is gone")
			}
			if err == nil && c.isEnvironment && !isReload {
				cmd.PrintErr(nextSteps(config))
			}
			hadFile = hasFile
			isReload = true
			return config, err
		}, cmd.ErrOrStderr())
	})
}

func (c *cli) checkCommand() *cobra.Command {
	return command("check", "Check the config, and touch nothing", func(cmd *cobra.Command, _ []string) error {
		config, err := c.validatedConfig(cmd, true)
		if err != nil {
			return err
		}
		if err := checkPair(config.TLS); err != nil {
			return err
		}
		summary := fmt.Sprintf("ok: %s (sites: %d, providers: %d, apps: %d)",
			config.URL, len(config.Sites), len(config.Providers), len(config.Apps))
		return result(cmd, summary, nil)
	})
}

// validatedConfig loads the config and fills in its defaults.
func (c *cli) validatedConfig(cmd *cobra.Command, warn bool) (forwardauth.Config, error) {
	config, err := c.config(cmd, warn)
	if err != nil {
		return config, err
	}
	config, _, err = forwardauth.Validate(config)
	return config, err
}

func (c *cli) healthCommand() *cobra.Command {
	return command("health", "Ask the running standalone server whether it is ready", func(cmd *cobra.Command, _ []string) error {
		config, err := c.validatedConfig(cmd, false)
		if err != nil {
			return err
		}
		client := http.Client{Timeout: 3 * time.Second, Transport: &http.Transport{
			DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
				network, where := splitAddress(config.Listen)
				return new(net.Dialer).DialContext(ctx, network, where)
			},
			// The request carries no secret, and the running server may have an older certificate than the files do.
			TLSClientConfig: &tls.Config{InsecureSkipVerify: true},
		}}
		scheme := "http"
		if config.TLS != nil {
			scheme = "https"
		}
		response, err := client.Get(scheme + "://postern/readyz")
		if err != nil {
			return errors.Unwrap(err)
		}
		defer func() { _ = response.Body.Close() }()
		if response.StatusCode != http.StatusOK {
			body := struct{ Status string }{Status: "no reason given"}
			_ = json.NewDecoder(io.LimitReader(response.Body, 4096)).Decode(&body)
			return fmt.Errorf("not ready: /readyz answers %s: %q", response.Status, body.Status)
		}
		return result(cmd, "ready", nil)
	})
}

func versionCommand() *cobra.Command {
	return command("version", "Print the version", func(cmd *cobra.Command, _ []string) error {
		return result(cmd, "postern "+forwardauth.Version(), nil)
	})
}

func (c *cli) doctorCommand() *cobra.Command {
	var connect string
	cmd := command("doctor [URL]…", "Try the live set-up, and say what is wrong with it", func(cmd *cobra.Command, urls []string) error {
		config, err := c.config(cmd, true)
		if err != nil {
			return err
		}
		healthy, err := forwardauth.Doctor(cmd.Context(), config, cmd.OutOrStdout(), connect, urls...)
		if err != nil {
			return err
		}
		if healthy {
			return nil
		}
		cmd.SilenceErrors = true // the failures have been printed
		return errors.New("a check failed")
	})
	cmd.Args = cobra.ArbitraryArgs
	cmd.Flags().StringVar(&connect, "connect", "", "reach the login host and the sites at this `HOST:PORT`, whatever their names resolve to")
	return cmd
}
