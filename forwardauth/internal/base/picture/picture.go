// Package picture vets and serves logos and icons. A picture is small, and can
// run no script: an SVG with one is refused, and every picture is served in a sandbox.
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

var errKind = errors.New("use a PNG, JPEG, GIF or SVG picture")

// Picture is a data: URI, the form in which one is stored and sent to the API.
type Picture string

// New vets the bytes of a file. Their kind is read from them, not from a name.
func New(content []byte) (Picture, error) {
	if len(content) > MaxBytes {
		return "", fmt.Errorf("use a picture of at most %d KB", MaxBytes>>10)
	}
	size, kind, err := image.DecodeConfig(bytes.NewReader(content))
	if err != nil {
		kind = "svg+xml"
		err = vetSVG(content)
	} else if max(size.Width, size.Height) > maxSide {
		err = fmt.Errorf("use a picture of at most %d pixels a side", maxSide)
	}
	if err != nil {
		return "", err
	}
	return Picture("data:image/" + kind + ";base64," + base64.StdEncoding.EncodeToString(content)), nil
}

// ReadFile vets a file.
func ReadFile(name string) (Picture, error) {
	file, err := os.Open(name)
	if err != nil {
		return "", err
	}
	content, err := io.ReadAll(io.LimitReader(file, MaxBytes+1))
	if err = errors.Join(err, file.Close()); err != nil {
		return "", err
	}
	return New(content)
}

// IsURI tells a picture written out from the name of a file.
func IsURI(text string) bool { return strings.HasPrefix(text, "data:") }

// Parse vets a data: URI.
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
		return "", nil, errKind
	}
	content, err = base64.StdEncoding.DecodeString(encoded)
	return mediaType, content, err
}

func vetSVG(content []byte) error {
	decoder := xml.NewDecoder(bytes.NewReader(content))
	seen := false
	// Drawing programs declare entities and old character sets. Neither hides a tag's name.
	decoder.Strict = false
	decoder.CharsetReader = func(_ string, input io.Reader) (io.Reader, error) { return input, nil }
	for {
		next, err := decoder.Token()
		if errors.Is(err, io.EOF) && seen {
			return nil
		} else if err != nil {
			return errKind
		}
		element, is := next.(xml.StartElement)
		if !is {
			continue
		}
		if !seen && element.Name != (xml.Name{Space: "http://www.w3.org/2000/svg", Local: "svg"}) {
			return errKind
		}
		seen = true
		if isActive(element) {
			return errors.New("use an SVG with no script, event handler or foreignObject, or save it as a PNG")
		}
	}
}

func isActive(element xml.StartElement) bool {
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
