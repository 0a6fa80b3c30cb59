package forwardauth_test

import (
	"fmt"
	"go/token"
	"maps"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/postern/postern/forwardauth"
)

// TestReleasedAPIRemains holds each function, field, tag and method that a program may have been
// written against. Tools that compare APIs cannot do that here: they take an alias of an internal
// type that has moved for a new type.
func TestReleasedAPIRemains(t *testing.T) {
	today := surface{}
	for name, value := range map[string]any{
		"ErrNotEmpty": &forwardauth.ErrNotEmpty, "IdentityFrom": forwardauth.IdentityFrom, "New": forwardauth.New, "Off": forwardauth.Off,
		"OpenAdmin": forwardauth.OpenAdmin, "Restore": forwardauth.Restore, "Validate": forwardauth.Validate, "Version": forwardauth.Version,
		"WithLogger": forwardauth.WithLogger,
	} {
		today[name+" is "+today.spell(reflect.TypeOf(value))] = true
	}
	for _, alias := range []any{
		forwardauth.Admins{}, forwardauth.App{}, forwardauth.Case{}, forwardauth.Catalogue{}, forwardauth.Claims{}, forwardauth.ClientCertificates{},
		forwardauth.Config{}, forwardauth.Decision{}, forwardauth.Duration(0), forwardauth.Explanation{}, forwardauth.Identity{}, forwardauth.Notify{},
		forwardauth.Path{}, forwardauth.Problem{}, forwardauth.Problems{}, forwardauth.Provider{}, forwardauth.Question{}, forwardauth.Request{},
		forwardauth.Result{}, forwardauth.Rights{}, forwardauth.SMTP{}, forwardauth.Session{}, forwardauth.Site{}, forwardauth.Token{},
		forwardauth.TokenSpec{}, forwardauth.User{}, forwardauth.UserChange{}, forwardauth.Verifier{},
	} {
		today.spell(reflect.TypeOf(alias))
	}
	for line := range strings.Lines(string(readFile(t, "testdata/released-api.txt"))) {
		line = strings.TrimSpace(line)
		if !today[line] {
			t.Errorf("no longer true: %s", line)
		}
	}
	if testing.Verbose() { // for a release to keep
		maps.DeleteFunc(today, func(line string, _ bool) bool { return !strings.Contains(line, " ") })
		t.Log("\n" + strings.Join(slices.Sorted(maps.Keys(today)), "\n"))
	}
}

// surface is a set of statements about an API.
type surface map[string]bool

// spell names a type, and adds what a program can do with each of Postern's own that is in it.
func (s surface) spell(t reflect.Type) string {
	switch {
	case strings.Contains(t.PkgPath(), "/postern/"):
		s.describe(t)
		return t.Name()
	case t.Name() != "":
		return t.String()
	}
	return s.shape(t)
}

func (s surface) shape(t reflect.Type) string {
	switch t.Kind() {
	case reflect.Pointer:
		return "*" + s.spell(t.Elem())
	case reflect.Slice:
		return "[]" + s.spell(t.Elem())
	case reflect.Map:
		return "map[" + s.spell(t.Key()) + "]" + s.spell(t.Elem())
	case reflect.Func:
		var ins, outs []string
		for in := range t.Ins() {
			ins = append(ins, s.spell(in))
		}
		for out := range t.Outs() {
			outs = append(outs, s.spell(out))
		}
		if t.IsVariadic() {
			ins[len(ins)-1] += "..."
		}
		return fmt.Sprintf("func(%s) (%s)", strings.Join(ins, ", "), strings.Join(outs, ", "))
	}
	return t.Kind().String()
}

func (s surface) describe(t reflect.Type) {
	name := t.Name()
	if s[t.String()] { // with its package: two types may share a name
		return
	}
	s[t.String()], s["type "+name] = true, true
	if t.Comparable() {
		s[name+" is comparable"] = true
	}
	switch t.Kind() {
	case reflect.Func: // an Option, whose argument is not for programs
	case reflect.Struct:
		for _, field := range reflect.VisibleFields(t) {
			if token.IsExported(field.Name) {
				s[name+"."+field.Name+" is "+s.spell(field.Type)] = true
				if key, _, _ := strings.Cut(field.Tag.Get("json"), ","); key != "" {
					s[name+"."+field.Name+" has the key "+key] = true
				}
			}
		}
	default:
		s[name+" is "+s.shape(t)] = true
	}
	for _, receiver := range []reflect.Type{t, reflect.PointerTo(t)} {
		for method := range receiver.Methods() {
			s[name+"."+method.Name+" is "+s.shape(method.Type)] = true
		}
	}
}
