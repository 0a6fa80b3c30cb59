package main

import (
	"flag"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/postern/postern/integration/rig"
)

var backupUsers = flag.Int("backup-users", manyUsers, "how many users the comparison \"backup\" has")

// backup times "postern backup" against copying the store's file and syncing the copy.
func backup(b bench) {
	b.seed("backed-up", *backupUsers)
	config := b.Write("backup.yaml", "url: "+loginURL+"\ndata_dir: backed-up\n")
	source, target := filepath.Join(b.Dir, "backed-up", "postern.db"), filepath.Join(b.Dir, "copy")
	timed := func(program string, args ...string) float64 {
		began := time.Now()
		b.Run("", program, args...)
		took := time.Since(began).Seconds()
		b.Must(os.Remove(target))
		return took
	}
	var copies, backups []float64
	for range *rounds {
		copies = append(copies, timed("dd", "if="+source, "of="+target, "bs=1048576", "conv=fsync"))
		backups = append(backups, timed(rig.Postern, "backup", target, "--config", config))
	}
	slices.Sort(copies)
	slices.Sort(backups)
	info, err := os.Stat(source)
	b.Must(err)
	copied := copies[*rounds/2]
	backedUp := backups[*rounds/2]
	note("a copy of the file", "%.2f s for %d MB", copied, info.Size()>>20)
	note("postern backup", "%.2f s, %.1f times as long", backedUp, backedUp/copied)
}
