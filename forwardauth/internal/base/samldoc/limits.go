package samldoc

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
)

// These limit the structure of a response. Anyone can post one, and the library builds several trees from it before it
// checks a signature, at a cost of kilobytes for each element. A response with 5,000 groups is within all of them.
const (
	maxElements          = 10_000
	maxNodes             = 30_000 // elements, texts, comments and processing instructions
	maxDepth             = 32
	maxAttributes        = 20_000
	maxElementAttributes = 64
	maxTagBytes          = 8 << 10
	// Canonicalization copies the namespaces in scope for every element, and may write their names into each.
	maxNamespacesInScope = 64
	maxNamespaceBytes    = 256
)

var errLongTag = fmt.Errorf("it has a tag of more than %d bytes", maxTagBytes)

// checkStructure reads a document token by token, builds no tree, and stops at the first limit that is exceeded.
func checkStructure(document []byte) error {
	source := &tokenSource{document: document}
	decoder := xml.NewDecoder(source)
	// The SAML library decides later which encodings are acceptable.
	decoder.CharsetReader = func(_ string, input io.Reader) (io.Reader, error) { return input, nil }
	var counts structureCounts
	for {
		source.startToken(int(decoder.InputOffset()))
		token, err := decoder.RawToken()
		switch {
		case errors.Is(err, io.EOF):
			return nil
		case errors.Is(err, errLongTag):
			return err
		case err != nil:
			return fmt.Errorf("it is not well-formed XML: %.200s", err.Error())
		}
		if err := counts.add(token); err != nil {
			return err
		}
	}
}

// tokenSource feeds the decoder, and fails inside a tag that is too long. The decoder collects all the attributes of a
// tag before it returns any, so counting them afterwards would be too late.
type tokenSource struct {
	document []byte
	offset   int
	limit    int // the offset by which the current token must end
}

// startToken sets the limit for the token at an offset. Text, CDATA and comments may be as long as the document.
func (s *tokenSource) startToken(offset int) {
	rest := s.document[offset:]
	s.limit = len(s.document)
	if bytes.HasPrefix(rest, []byte("<")) && !bytes.HasPrefix(rest, []byte("<!")) {
		s.limit = offset + maxTagBytes
	}
}

// ReadByte keeps the decoder from adding a buffer of its own, which would read ahead.
func (s *tokenSource) ReadByte() (byte, error) {
	if s.offset >= len(s.document) {
		return 0, io.EOF
	}
	if s.offset >= s.limit {
		return 0, errLongTag
	}
	next := s.document[s.offset]
	s.offset++
	return next, nil
}

func (s *tokenSource) Read(buffer []byte) (int, error) {
	if len(buffer) == 0 {
		return 0, nil
	}
	next, err := s.ReadByte()
	if err != nil {
		return 0, err
	}
	buffer[0] = next
	return 1, nil
}

type structureCounts struct {
	nodes      int
	elements   int
	attributes int
	// scopes has one entry for each open element: the number of namespace declarations in scope there.
	scopes []int
}

func (c *structureCounts) add(token xml.Token) error {
	switch token := token.(type) {
	case xml.Directive:
		return errors.New("it has a DOCTYPE or another declaration")
	case xml.EndElement:
		if len(c.scopes) == 0 {
			return errors.New("it is not well-formed XML: an end tag has no start tag")
		}
		c.scopes = c.scopes[:len(c.scopes)-1]
		return nil
	case xml.StartElement:
		if err := c.addElement(token); err != nil {
			return err
		}
	}
	c.nodes++
	if c.nodes > maxNodes {
		return fmt.Errorf("it has more than %d XML nodes", maxNodes)
	}
	return nil
}

func (c *structureCounts) addElement(element xml.StartElement) error {
	namespaces := 0
	if len(c.scopes) > 0 {
		namespaces = c.scopes[len(c.scopes)-1]
	}
	for _, attribute := range element.Attr {
		if attribute.Name.Space != "xmlns" && attribute.Name.Local != "xmlns" {
			continue
		}
		if len(attribute.Value) > maxNamespaceBytes {
			return fmt.Errorf("it has a namespace of more than %d bytes", maxNamespaceBytes)
		}
		namespaces++
	}
	c.scopes = append(c.scopes, namespaces)
	c.elements++
	c.attributes += len(element.Attr)
	switch {
	case c.elements > maxElements:
		return fmt.Errorf("it has more than %d elements", maxElements)
	case len(c.scopes) > maxDepth:
		return fmt.Errorf("its elements are nested more than %d deep", maxDepth)
	case len(element.Attr) > maxElementAttributes:
		return fmt.Errorf("it has an element with more than %d attributes", maxElementAttributes)
	case c.attributes > maxAttributes:
		return fmt.Errorf("it has more than %d XML attributes", maxAttributes)
	case namespaces > maxNamespacesInScope:
		return fmt.Errorf("it has more than %d namespace declarations in scope at once", maxNamespacesInScope)
	}
	return nil
}
