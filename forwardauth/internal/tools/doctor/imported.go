package doctor

import (
	"context"
	"fmt"
)

// checkImported says nothing where no imported hash is left.
func (d *Doctor) checkImported(ctx context.Context, s *section) {
	if d.found.ImportedHashes == nil {
		return
	}
	waiting, err := d.found.ImportedHashes(ctx)
	switch {
	case err != nil:
		s.add(fail, "passwords", "Imported hashes could not be counted: "+sentence(err), "Check the store.")
	case waiting > 0:
		s.add(
			warn,
			"passwords",
			fmt.Sprintf("Imported hashes, which may be weaker than Postern's own, still wait for a first login: %d.", waiting),
			`"postern user export" shows whose. Disable those who will not come.`,
		)
	}
}
