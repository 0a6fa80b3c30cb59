package forwardauth

import (
	"context"

	"github.com/postern/postern/forwardauth/internal/base/progress"
)

// Step is a stretch of work that may take long, such as copying the store.
type Step = progress.Step

// WithProgress returns a context for [OpenAdmin], [Admin]'s methods and [Restore].
// They call watch as each step begins, and what it returns as that ends.
func WithProgress(ctx context.Context, watch func(Step) (end func())) context.Context {
	return progress.With(ctx, watch)
}
