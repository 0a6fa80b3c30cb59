// Package forwardauth is Postern's engine: single sign-on for anything behind a
// reverse proxy. The standalone server and the Caddy module are thin wrappers
// around it, and a Go program can be another.
//
// Start with [New], which takes a [Config]. Then:
//
//   - serve [Engine.Handler] at the config's URL, for the login pages, the API
//     and /authrequest;
//   - wrap your own handlers in [Engine.Middleware], or call [Engine.Check];
//   - get the caller from [IdentityFrom], and check their permissions with Identity.Evaluate.
//
// [OpenAdmin] manages users, tokens and keys, whether or not an engine runs.
//
// The settings are defined in [config], and the permission evaluator in [permission].
//
// What these packages export keeps working in every later release, and so does
// what they store. Structs may gain fields, so name the fields that you set.
package forwardauth
