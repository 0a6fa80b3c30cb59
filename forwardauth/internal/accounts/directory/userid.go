package directory

import (
	"context"
	"errors"

	"github.com/google/uuid"

	"github.com/postern/postern/forwardauth/internal/base/policy"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// NameFor returns the name of the user with an id, and any other text as it is.
// People may choose their names at a provider, so one that is another's id is refused.
func (d *Directory) NameFor(ctx context.Context, nameOrID string) (string, error) {
	if uuid.Validate(nameOrID) != nil {
		return nameOrID, nil
	}
	r := d.store.Read(ctx)
	user, err := r.Users().ByID(policy.Fold(nameOrID))
	if errors.Is(err, store.ErrNotFound) {
		return nameOrID, nil
	}
	if err != nil {
		return "", err
	}
	switch namesake, err := r.Users().ByName(nameOrID); {
	case err == nil && namesake.ID != user.ID:
		return "", refusal.Conflict(
			"%s is the id of %q, and the name of the user with the id %s. Use one of those.",
			nameOrID,
			user.Name,
			namesake.ID,
		)
	case err != nil && !errors.Is(err, store.ErrNotFound):
		return "", err
	}
	return user.Name, nil
}
