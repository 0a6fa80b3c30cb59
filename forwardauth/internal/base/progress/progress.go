// Package progress lets a long operation, such as a backup, report its progress to the caller. The caller attaches a
// [Watcher] with [With], and the operation calls [Begin] for each step. Like a trace, it never affects the result.
package progress

import "context"

// Step is one phase of an operation.
type Step struct {
	Name string
	// Total is the estimated number of rows or bytes, or 0 if it is unknown.
	Total   int64
	InBytes bool
	// Done returns the number finished so far. It may be called from any goroutine, and is nil if the step counts nothing.
	Done func() int64
}

// Watcher is called when a step begins. It returns a function to call when the step ends.
type Watcher func(Step) (end func())

type watcherKey struct{}

// With returns a context that reports progress to watch.
func With(ctx context.Context, watch Watcher) context.Context {
	return context.WithValue(ctx, watcherKey{}, watch) //nolint:forbidigo // a watcher only observes, as a trace does
}

// Watched reports whether the context has a watcher. Without one, callers can skip computing a total.
func Watched(ctx context.Context) bool { return watcherOf(ctx) != nil }

// Begin reports the start of a step to the context's watcher, if there is one. Call the result when the step ends.
func Begin(ctx context.Context, step Step) (end func()) {
	if watch := watcherOf(ctx); watch != nil {
		return watch(step)
	}
	return func() {}
}

func watcherOf(ctx context.Context) Watcher {
	watch, _ := ctx.Value(watcherKey{}).(Watcher)
	return watch
}
