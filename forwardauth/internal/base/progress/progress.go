// Package progress lets long work tell whoever began it how far it is.
package progress

import "context"

// Step is one stretch of work.
type Step struct {
	Name string
	// Total is about how many rows or bytes there are to do, or 0 if that is unknown.
	Total   int64
	InBytes bool
	// Done says how many are done. It may be called from any goroutine, and is nil if nothing is counted.
	Done func() int64
}

// Watcher is told when a step begins, and returns what to call when it ends.
type Watcher func(Step) (end func())

type watcherKey struct{}

// With returns a context whose work is watched.
func With(ctx context.Context, watch Watcher) context.Context {
	return context.WithValue(ctx, watcherKey{}, watch)
}

// Watched reports whether a total is worth counting.
func Watched(ctx context.Context) bool { return watcherOf(ctx) != nil }

// Begin tells the context's watcher, if it has one.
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
