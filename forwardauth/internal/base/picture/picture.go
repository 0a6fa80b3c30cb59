// Package picture validates and serves logos and icons. [New], [ReadFile] and [Parse] return a validated [Picture].
//
// A picture is limited in size and cannot run scripts: an SVG that contains one is refused, and every picture is
// served with a sandboxing content security policy.
package picture

import (
	"bytes"
	"crypto/sha256"
	"encoding/base64"
	"encoding/xml"
	"errors"
	"fmt"
	"image"
	_ "image/gif"  // for DecodeConfig
	_ "image/jpeg" // likewise
	_ "image/png"  // likewise
	"io"
	"net/http"
	"os"
	"strings"
	"time"
)

// Limits on a picture.
const (
	MaxBytes = 128 << 10
	maxSide  = 4096
)

var errUnsupported = errors.New("use a PNG, JPEG, GIF or SVG picture")

// Picture is a data: URI, the form in which one is stored and sent to the API.
type Picture string

// New validates the content of an image file. The format is detected from the content, never from a file name.
func New(content []byte) (Picture, error) {
	if len(content) > MaxBytes {
		return "", fmt.Errorf("use a picture of at most %d KB", MaxBytes>>10)
	}
	subtype, err := validate(content)
	if err != nil {
		return "", err
	}
	return Picture("data:image/" + subtype + ";base64," + base64.StdEncoding.EncodeToString(content)), nil
}

// validate checks an image and returns the subtype of its media type, such as "png".
func validate(content []byte) (subtype string, err error) {
	size, format, err := image.DecodeConfig(bytes.NewReader(content))
	if err != nil {
		// It is not a raster image, so it must be an SVG.
		return "svg+xml", validateSVG(content)
	}
	if max(size.Width, size.Height) > maxSide {
		return "", fmt.Errorf("use a picture of at most %d pixels a side", maxSide)
	}
	return format, nil
}

// ReadFile reads and validates an image file.
func ReadFile(name string) (Picture, error) {
	file, err := os.Open(name)
	if err != nil {
		return "", err
	}
	defer func() { _ = file.Close() }()
	content, err := io.ReadAll(io.LimitReader(file, MaxBytes+1))
	if err != nil {
		return "", err
	}
	return New(content)
}

// IsURI reports whether a setting holds a data: URI rather than a file name.
func IsURI(text string) bool { return strings.HasPrefix(text, "data:") }

// Parse validates a data: URI.
func Parse(uri string) (Picture, error) {
	_, content, err := Picture(uri).split()
	if err != nil {
		return "", errors.New("write the picture as data:image/png;base64,…")
	}
	return New(content)
}

func (p Picture) split() (mediaType string, content []byte, err error) {
	head, encoded, found := strings.Cut(string(p), ";base64,")
	mediaType, isData := strings.CutPrefix(head, "data:")
	if !found || !isData {
		return "", nil, errUnsupported
	}
	content, err = base64.StdEncoding.DecodeString(encoded)
	return mediaType, content, err
}

func validateSVG(content []byte) error {
	decoder := xml.NewDecoder(bytes.NewReader(content))
	sawRoot := false
	// Drawing programs declare entities and legacy character sets. It is safe to tolerate both, because neither can hide
	// the name of an element.
	decoder.Strict = false
	decoder.CharsetReader = func(_ string, input io.Reader) (io.Reader, error) { return input, nil }
	for {
		next, err := decoder.Token()
		if errors.Is(err, io.EOF) && sawRoot {
			return nil
		}
		if err != nil {
			return errUnsupported
		}
		element, isStart := next.(xml.StartElement)
		if !isStart {
			continue
		}
		if !sawRoot && element.Name != (xml.Name{Space: "http://www.w3.org/2000/svg", Local: "svg"}) {
			return errUnsupported
		}
		sawRoot = true
		if canRunScript(element) {
			return errors.New("use an SVG with no script, event handler or foreignObject, or save it as a PNG")
		}
	}
}

func canRunScript(element xml.StartElement) bool {
	for _, attribute := range element.Attr {
		value := strings.ToLower(strings.Join(strings.Fields(attribute.Value), ""))
		if strings.HasPrefix(strings.ToLower(attribute.Name.Local), "on") || strings.Contains(value, "javascript:") {
			return true
		}
	}
	return strings.EqualFold(element.Name.Local, "script") || strings.EqualFold(element.Name.Local, "foreignObject")
}

// ServeHTTP sends the picture, or 404 if there is none.
func (p Picture) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	mediaType, content, err := p.split()
	if err != nil {
		http.NotFound(w, r)
		return
	}
	sum := sha256.Sum256(content)
	header := w.Header()
	header.Set("Content-Type", mediaType)
	header.Set("Content-Security-Policy", "sandbox; default-src 'none'; style-src 'unsafe-inline'; img-src data:")
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Cache-Control", "private, no-cache")
	header.Set("ETag", `"`+base64.RawURLEncoding.EncodeToString(sum[:12])+`"`)
	http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(content))
}
