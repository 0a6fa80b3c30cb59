package enginetest

import (
	"cmp"
	"maps"
	"net/url"
	"strings"

	dom "golang.org/x/net/html"
)

func Form(pairs ...string) url.Values {
	fields := url.Values{}
	for i := 0; i < len(pairs); i += 2 {
		fields.Add(pairs[i], pairs[i+1])
	}
	return fields
}

func attribute(node *dom.Node, name string) (value string, has bool) {
	for _, attribute := range node.Attr {
		if attribute.Key == name {
			return attribute.Val, true
		}
	}
	return "", false
}

// pressable finds the link or the button whose text holds a label.
func (a *Answer) pressable(tag, label string) *dom.Node {
	a.Browser.Helper()
	root, err := dom.Parse(strings.NewReader(a.Content))
	Must(a.Browser, err)
	for node := range root.Descendants() {
		if node.Data == tag && node.FirstChild != nil && strings.Contains(node.FirstChild.Data, label) {
			return node
		}
	}
	a.Browser.Fatalf("%s has no %s %q:\n%s", a.URL, tag, label, a.Text())
	return nil
}

func (a *Answer) resolve(node *dom.Node, name string) string {
	reference, _ := attribute(node, name)
	base, _ := url.Parse(a.URL)
	target, err := base.Parse(reference)
	Must(a.Browser, err)
	return target.String()
}

func (a *Answer) Link(label string) string {
	a.Browser.Helper()
	return a.resolve(a.pressable("a", label), "href")
}

func (a *Answer) Click(label string) *Answer {
	a.Browser.Helper()
	return a.Browser.Open(a.Link(label))
}

// Press submits the form of a button, with some fields filled in, and follows no redirect.
func (a *Answer) Press(label string, pairs ...string) *Answer {
	a.Browser.Helper()
	element := a.pressable("button", label)
	for element.Data != "form" {
		element = element.Parent
	}
	fields := url.Values{}
	for node := range element.Descendants() {
		name, named := attribute(node, "name")
		value, _ := attribute(node, "value")
		kind, _ := attribute(node, "type")
		_, checked := attribute(node, "checked")
		if kind == "checkbox" {
			named = checked
			value = cmp.Or(value, "on")
		} else if node.Data == "textarea" && node.FirstChild != nil {
			value = node.FirstChild.Data
		} else if node.Data == "select" {
			value = chosen(node)
		}
		if named {
			fields.Add(name, value)
		}
	}
	maps.Copy(fields, Form(pairs...))
	if method, _ := attribute(element, "method"); method != "post" {
		return a.Browser.Step(a.resolve(element, "action") + "?" + fields.Encode())
	}
	base, _ := url.Parse(a.URL)
	return a.Browser.Post(a.resolve(element, "action"), fields, "Origin", base.Scheme+"://"+base.Host)
}

// Submit presses a button, confirms a change that is held for review, and follows on.
func (a *Answer) Submit(label string, pairs ...string) *Answer {
	a.Browser.Helper()
	return a.Press(label, pairs...).Confirmed().Follow()
}

// Confirmed saves a change that was held back to show who gains and who loses. Any other answer stays as it is.
func (a *Answer) Confirmed() *Answer {
	a.Browser.Helper()
	if strings.Contains(a.Content, `id="review"`) {
		return a.Press("Confirm")
	}
	return a
}

func (a *Answer) SignIn(user string, pairs ...string) *Answer {
	a.Browser.Helper()
	return a.Submit("Sign in", append(pairs, "username", user, "password", GoodPassword)...)
}

// chosen is the value that a browser sends for a select.
func chosen(list *dom.Node) (value string) {
	first := true
	for option := range list.Descendants() {
		if _, selected := attribute(option, "selected"); option.Data == "option" && (first || selected) {
			var has bool
			value, has = attribute(option, "value")
			if !has {
				value = option.FirstChild.Data
			}
			first = false
		}
	}
	return value
}
