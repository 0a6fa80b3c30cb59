// Package standalone runs Postern as its own server, behind a proxy such as nginx, Traefik or unmodified Caddy. [Load]
// reads the YAML config, [Serve] runs the server, and [Command] is the command line.
package standalone

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/postern/postern/forwardauth"
	"github.com/postern/postern/internal/configtree"
)

const (
	maxConfigBytes = 16 << 20
	defaultDataDir = "postern-data"
)

// Loader reads a config file. If path is empty, it searches the default locations.
type Loader func(path string) (config forwardauth.Config, warnings []string, err error)

var defaultPaths = []string{"postern.yaml", "/etc/postern/postern.yaml"}

const trialNotice = "no config file, so this is a trial"

// trial is the config when there is no file.
const trial = `
url: http://localhost:9090
sites:
  - {host: "*.localhost", allow: [signed-in]}
`

// Load is the [Loader] for YAML. With no path it tries $POSTERN_CONFIG,
// ./postern.yaml, /etc/postern/postern.yaml and $POSTERN_URL, and then gives a
// trial on loopback. Its error lists every problem, each with its line.
func Load(path string) (forwardauth.Config, []string, error) {
	path = cmp.Or(path, os.Getenv("POSTERN_CONFIG"))
	for _, candidate := range defaultPaths {
		// Select a file even if it is unreadable, so that the error is reported instead of a trial being started.
		_, err := os.Stat(candidate)
		if path == "" && !errors.Is(err, fs.ErrNotExist) {
			path = candidate
		}
	}
	if path == "" && os.Getenv("POSTERN_URL") != "" {
		return fromEnvironment()
	}
	if path == "" {
		config, _, err := parse("trial", []byte(trial))
		warning := trialNotice + ": http://localhost:9090 guards *.localhost, with its data in " + config.DataDir +
			". For a real address, set POSTERN_URL or write postern.yaml"
		return config, []string{warning}, err
	}
	if strings.HasPrefix(filepath.Base(path), "Caddyfile") {
		return forwardauth.Config{}, nil, fmt.Errorf(`%s is a Caddyfile: use "caddy postern" for it, or name a YAML file`, path)
	}
	data, err := readSmallFile(path)
	if err != nil {
		return forwardauth.Config{}, nil, err
	}
	return parse(path, data)
}

func parse(path string, data []byte) (config forwardauth.Config, warnings []string, err error) {
	root, err := readYAML(path, decodeText(data))
	if err != nil {
		return config, nil, err
	}
	report := configtree.Decode(root, &config)
	config.DataDir = cmp.Or(config.DataDir, defaultDataDir)
	configtree.Rewrite(&config, func(key, value string, isFile bool) string {
		if socket, isUnix := strings.CutPrefix(value, "unix:"); isUnix && (key == "listen" || key == "metrics_listen") {
			return "unix:" + configtree.Resolve(path, socket)
		}
		if isFile {
			return configtree.Resolve(path, value)
		}
		return value
	})
	_, problems, err := forwardauth.Validate(config)
	warnings, err = report.Finish(problems, err)
	return config, warnings, err
}

func readSmallFile(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	data, err := io.ReadAll(io.LimitReader(file, maxConfigBytes+1))
	if len(data) > maxConfigBytes {
		return nil, fmt.Errorf("%s is larger than 16 MB", path)
	}
	return data, err
}

// decodeText converts a text file to UTF-8 with "\n" line endings. It accepts a byte order mark and UTF-16.
func decodeText(data []byte) string {
	var fallback transform.Transformer = transform.Nop
	if len(data) >= 2 && data[0] == 0 && data[1] != 0 {
		fallback = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewDecoder()
	} else if len(data) >= 2 && data[1] == 0 {
		fallback = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewDecoder()
	}
	decoded, _, err := transform.Bytes(unicode.BOMOverride(fallback), data)
	if err != nil {
		decoded = data
	}
	return strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(decoded))
}
