// Package enginetest drives a whole engine as a browser and a proxy would, without
// sockets. With POSTERN_TEST_STORE=postgres the engine runs on PostgreSQL.
//
// It imports forwardauth, so use it from an external test package, such as
// api_test. Tests import it with a dot, and begin with [NewWorld].
package enginetest
