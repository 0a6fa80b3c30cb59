package api

import (
	"net/http"
	"reflect"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/postern/postern/forwardauth/internal/routes/web"
	"github.com/postern/postern/forwardauth/internal/state/config"
	"github.com/postern/postern/forwardauth/manage"
)

type object = map[string]any

var (
	pathParameter = regexp.MustCompile(`\{(\w+)\}`)
	unversioned   = regexp.MustCompile(`/api/sessions/|/former-holders`)
	accessNotes   = map[access]string{
		admins:  "For admins.",
		owners:  "For admins, and for other users as to what is their own.",
		callers: "For any credential, a site cookie's value too. Configured sites may call it across origins.",
		public:  "Needs no credential beyond what it is asked about.",
	}
)

// openAPIDocument returns the OpenAPI document of the endpoints.
func openAPIDocument(endpoints []endpoint, address, version string) object {
	paths := map[string]object{}
	for _, e := range endpoints {
		method, path, _ := strings.Cut(e.route, " ")
		if paths[path] == nil {
			paths[path] = object{}
		}
		paths[path][strings.ToLower(method)] = e.operation()
	}
	return object{
		"openapi":  "3.1.0",
		"info":     object{"title": "Postern", "version": version},
		"servers":  []object{{"url": address}},
		"paths":    paths,
		"security": []object{{"bearer": []string{}}, {"header": []string{}}},
		"components": object{
			"securitySchemes": object{
				"bearer": object{"type": "http", "scheme": "bearer", "description": "An API token or an X-Token."},
				"header": object{"type": "apiKey", "in": "header", "name": "X-Postern-Token"},
			},
			"responses": object{
				"Problem": object{"description": "Why not.", "content": content("application/problem+json", reflect.TypeFor[web.Problem](), true)},
			},
		},
	}
}

func (e endpoint) operation() object {
	parameters := []object{}
	text := object{"type": "string"}
	for _, match := range pathParameter.FindAllStringSubmatch(e.route, -1) {
		parameters = append(parameters, object{"name": match[1], "in": "path", "required": true, "schema": text})
	}
	if len(parameters) > 0 && !strings.HasPrefix(e.route, "GET") && !unversioned.MatchString(e.route) {
		parameters = append(parameters, object{
			"name":        "If-Match",
			"in":          "header",
			"schema":      text,
			"description": "The ETag of the record as it was read.",
		})
	}
	for _, name := range e.query {
		parameters = append(parameters, object{"name": name, "in": "query", "schema": text})
	}
	success := object{"description": http.StatusText(e.successStatus())}
	if e.out != reflect.TypeFor[none]() {
		success["content"] = content(web.JSON, e.out, true)
	}
	responses := object{strconv.Itoa(e.successStatus()): success, "default": object{"$ref": "#/components/responses/Problem"}}
	if e.canDryRun {
		parameters = append(parameters, object{
			"name":        dryRunParameter,
			"in":          "query",
			"schema":      object{"type": "boolean"},
			"description": "For admins: change nothing, and answer 200 with the warnings and who would gain or lose access.",
		})
		responses["200"] = e.dryRunResponse()
	}
	operation := object{
		"operationId": strings.NewReplacer(" /api/", "_", "/", "_", "-", "_", ".", "_", "{", "", "}", "").Replace(strings.ToLower(e.route)),
		"summary":     e.summary,
		"description": accessNotes[e.access],
		"parameters":  parameters,
		"responses":   responses,
	}
	if e.in != reflect.TypeFor[none]() {
		operation["requestBody"] = object{"content": content(web.JSON, e.in, false)}
	}
	if e.access == public {
		operation["security"] = []object{}
	}
	return operation
}

// dryRunResponse describes the status 200 of an endpoint that has a dry run. The real change may have that status too.
func (e endpoint) dryRunResponse() object {
	report := schema(reflect.TypeFor[manage.Result](), true)
	if e.successStatus() != http.StatusOK {
		return object{"description": "The report of a dry run.", "content": object{web.JSON: object{"schema": report}}}
	}
	either := object{"oneOf": []object{schema(e.out, true), report}}
	return object{"description": "OK, or the report of a dry run.", "content": object{web.JSON: object{"schema": either}}}
}

func content(mediaType string, body reflect.Type, isResponse bool) object {
	return object{mediaType: object{"schema": schema(body, isResponse)}}
}

// schema describes a type as encoding/json treats it. Only a response has required fields.
func schema(t reflect.Type, isResponse bool) object {
	switch {
	case t == reflect.TypeFor[time.Time]():
		return object{"type": "string", "format": "date-time"}
	case t == reflect.TypeFor[config.Duration]():
		return object{"type": "string", "examples": []string{"90s", "12h", "30d", "off"}}
	}
	switch t.Kind() {
	case reflect.Pointer:
		return schema(t.Elem(), isResponse)
	case reflect.String:
		return object{"type": "string"}
	case reflect.Bool:
		return object{"type": "boolean"}
	case reflect.Int, reflect.Int64:
		return object{"type": "integer"}
	case reflect.Slice:
		return object{"type": "array", "items": schema(t.Elem(), isResponse)}
	case reflect.Map:
		return object{"type": "object", "additionalProperties": schema(t.Elem(), isResponse)}
	case reflect.Struct:
		properties := object{}
		required := []string{}
		for _, field := range reflect.VisibleFields(t) {
			name, options, _ := strings.Cut(field.Tag.Get("json"), ",")
			if name == "" {
				continue
			}
			properties[name] = schema(field.Type, isResponse)
			if options == "" && isResponse {
				required = append(required, name)
			}
		}
		return object{"type": "object", "properties": properties, "required": required}
	}
	return object{}
}
