package manage

import (
	"cmp"
	"strings"
)

// Action says what a [Request] does.
type Action string

// The actions of a [Request].
const (
	// AddUser creates the user, with the fields of Change.
	AddUser Action = "add-user"
	// ChangeUser applies Change to the user. That includes disabling and enabling them.
	ChangeUser Action = "change-user"
	// RenameUser gives the user NewName, in the stored rules too, and ends their sessions.
	RenameUser Action = "rename-user"
	// RemoveUser removes the user, unless they are the last admin.
	RemoveUser Action = "remove-user"
)

// Request is a change to one user, for forwardauth.Admin.Apply. A field that its action does not read must be empty.
type Request struct {
	// Action says what to do.
	Action Action
	// User is the name of the user to add, change, rename or remove.
	User string
	// NewName is the name that [RenameUser] gives.
	NewName string
	// Change holds the fields that [AddUser] and [ChangeUser] set.
	Change UserChange
	// DryRun runs every check and reports what the change would do, but changes nothing.
	DryRun bool
}

// Result says what a change did, or would do.
type Result struct {
	// DryRun says that nothing was changed.
	DryRun bool `json:"dry_run"`
	// Warnings are sentences about what was accepted, and may not be what was meant.
	Warnings []string `json:"warnings"`
	// Changes says who would gain or lose access. Only a dry run fills it.
	Changes []AccessChange `json:"changes"`
	// Partial says that there were too many people or places to try them all, so Changes may be incomplete.
	Partial bool `json:"partial"`
}

// Effect says how somebody's access to a place changes.
type Effect string

// The effects of an [AccessChange].
const (
	// Gains means that they get in, and did not before.
	Gains Effect = "gains"
	// GainsWithSecondFactor means that they get in after a second factor, and did not get in before.
	GainsWithSecondFactor Effect = "gains-with-second-factor"
	// DropsSecondFactor means that they still get in, and no longer need a second factor.
	DropsSecondFactor Effect = "drops-second-factor"
	// Loses means that they no longer get in.
	Loses Effect = "loses"
	// NeedsSecondFactor means that they still get in, but only after a second factor.
	NeedsSecondFactor Effect = "needs-second-factor"
)

// AccessChange is one change in the access to one place, and those whom it affects.
type AccessChange struct {
	// Place names, in words, a site, an entry of its paths, an app or the admin pages.
	Place string `json:"place"`
	// Effect says how the access changes.
	Effect Effect `json:"effect"`
	// Anyone says that it affects people who are not signed in.
	Anyone bool `json:"anyone"`
	// NewUsers says that it affects users whom no rule names, such as those who are added later.
	NewUsers bool `json:"new_users"`
	// Users names up to 12 of the affected users.
	Users []string `json:"users"`
	// More counts the affected users whom Users leaves out.
	More int `json:"more"`
}

// Passer is somebody who may pass at a URL, and why.
type Passer struct {
	// User is empty for anyone at all, signed in or not.
	User string `json:"user"`
	// Rule is the rule that admits them.
	Rule string `json:"rule"`
	// SecondFactor says that they pass only once they have used a second factor.
	SecondFactor bool `json:"second_factor,omitempty"`
	// From lists networks, if they pass only from those.
	From []string `json:"from,omitempty"`
}

// Conditions says in words what else must hold for them to pass, if anything.
func (p Passer) Conditions() string {
	var parts []string
	if p.SecondFactor {
		parts = append(parts, "after a second factor")
	}
	if len(p.From) > 0 {
		parts = append(parts, "from "+strings.Join(p.From, " or "))
	}
	return strings.Join(parts, ", ")
}

// Key returns the position from which a list continues after this passer. For anyone, that is a space, which sorts before every name.
func (p Passer) Key() string {
	return cmp.Or(p.User, " ")
}
