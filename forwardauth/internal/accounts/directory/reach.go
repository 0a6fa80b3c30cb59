package directory

import (
	"cmp"
	"context"
	"errors"

	"github.com/postern/postern/forwardauth/internal/accounts/accessreport"
	"github.com/postern/postern/forwardauth/internal/base/refusal"
	"github.com/postern/postern/forwardauth/internal/state/registry"
	"github.com/postern/postern/forwardauth/internal/state/store"
)

// Reach tells what can be opened under the rules in force.
func (d *Directory) Reach() accessreport.Moment {
	return accessreport.Moment{Settings: d.env.Settings, Rules: d.env.Snapshot()}
}

// Who lists those who may pass, whoever the question names.
func (d *Directory) Who(ctx context.Context, q Question, page store.Page) (found store.Found[accessreport.Passer], err error) {
	target, request, err := q.request()
	if err != nil {
		return found, err
	}
	now := d.Reach()
	site := now.Rules.FindURL(target)
	if site == nil {
		return found, refusal.NotFound("No site lists %.200s, so nobody may pass.", target.Origin())
	}
	return now.Who(d.store.Browse(ctx), site, request, page)
}

// Held is the error of a change that was not made, because it would alter who can open what.
type Held struct{ accessreport.Impact }

func (Held) Error() string { return "the change awaits a review" }

type reviewKey struct{}

// ForReview returns a context under which a change that alters anyone's access is [Held].
// About is the team or role to be changed, if it is one.
func ForReview(ctx context.Context, about registry.Name) context.Context {
	return context.WithValue(ctx, reviewKey{}, about)
}

var errRehearsed = errors.New("the rehearsal is over")

// rehearse makes the real change and takes it back, so that what is shown is what would happen.
func (d *Directory) rehearse(ctx context.Context, about registry.Name, change func(*store.Tx) error) error {
	var draft *accessreport.Draft
	err := d.store.Update(ctx, d.level(ctx, func(tx *store.Tx) (err error) {
		if err = change(tx); err == nil {
			draft, err = accessreport.NewDraft(d.Reach(), d.store.Read(ctx), tx, about)
		}
		return cmp.Or(err, errRehearsed)
	}))
	if !errors.Is(err, errRehearsed) {
		return err
	}
	impact, err := draft.Impact(d.store.Browse(ctx))
	if err == nil && (len(impact.Changes) > 0 || impact.Partial) {
		return Held{Impact: impact}
	}
	return err
}
