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
			if c.isEnvironment && err == nil && !isReload {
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
		config, err := c.config(cmd, true)
		if err == nil {
			config, _, err = forwardauth.Validate(config)
		}
		if err == nil {
			err = checkPair(config.TLS)
		}
		return result(
			cmd,
			fmt.Sprintf("ok: %s (sites: %d, providers: %d, apps: %d)", config.URL, len(config.Sites), len(config.Providers), len(config.Apps)),
			err,
		)
	})
}

func (c *cli) healthCommand() *cobra.Command {
	return command("health", "Ask the running standalone server whether it is ready", func(cmd *cobra.Command, _ []string) error {
		config, err := c.config(cmd, false)
		if err == nil {
			config, _, err = forwardauth.Validate(config)
		}
		if err != nil {
			return err
		}
		client := http.Client{Timeout: 3 * time.Second, Transport: &http.Transport{
			DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
				network, where := splitAddress(config.Listen)
				return new(net.Dialer).DialContext(ctx, network, where)
			},
			// The question holds no secret, and the pair in use may be older than the files.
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
			why := struct{ Status string }{Status: "no reason given"}
			_ = json.NewDecoder(io.LimitReader(response.Body, 4096)).Decode(&why)
			return fmt.Errorf("not ready: /readyz answers %s: %q", response.Status, why.Status)
		}
		return result(cmd, "ready", nil)
	})
}

func versionCommand() *cobra.Command {
	return command("version", "Print the version", func(cmd *cobra.Command, _ []string) error {
		return result(cmd, "postern "+forwardauth.Version(), nil)
	})
}
