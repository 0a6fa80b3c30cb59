package standalone

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/postern/postern/forwardauth"
)

const environmentNotice = "no config file, so the settings come from the environment"

// fromEnvironment builds the config from environment variables, for a container without a config file. It uses the
// same data directory as a postern.yaml in the working directory would, so that adding a file later keeps the data.
func fromEnvironment() (forwardauth.Config, []string, error) {
	config := forwardauth.Config{URL: os.Getenv("POSTERN_URL"), Listen: os.Getenv("POSTERN_LISTEN")}
	if proxies := strings.Fields(strings.ReplaceAll(os.Getenv("POSTERN_TRUSTED_PROXIES"), ",", " ")); len(proxies) > 0 {
		config.TrustedProxies = proxies
	}
	var err error
	if config.DataDir, err = filepath.Abs(defaultDataDir); err != nil {
		return config, nil, err
	}
	_, problems, err := forwardauth.Validate(config)
	warnings := []string{environmentNotice}
	for _, problem := range problems {
		warnings = append(warnings, problem.String())
	}
	if err != nil {
		return config, warnings, fmt.Errorf("in POSTERN_URL, POSTERN_LISTEN or POSTERN_TRUSTED_PROXIES:\n%w", err)
	}
	return config, warnings, nil
}

// nextSteps tells someone who has only set POSTERN_URL what is left to do.
func nextSteps(config forwardauth.Config) string {
	address := strings.TrimRight(config.URL, "/")
	steps := "\nPostern has no config file, and keeps its data in " + config.DataDir + ". To guard a site:\n\n" +
		"  - Have your proxy serve " + address + " from here, and ask /authrequest about each request.\n"
	if config.TrustedProxies == nil {
		steps += "  - Set POSTERN_TRUSTED_PROXIES to the proxy's address. Until then it is refused, unless it calls from loopback.\n"
	}
	return steps + "  - Add the site at " + address + "/admin/sites.\n"
}
