package main

import (
	"flag"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/integration/rig"
)

var importRows = flag.Int("import-rows", 100_000, "how many rows the comparison \"import\" has")

// importUsers times "postern user import" into an empty store of each kind, the same again, and the export.
func importUsers(b bench) {
	const hash = "$2y$05$kS1IR5DJ0Ls8Dl6xBPGWCeaR3TXx7PDBFxTbPyMYe6eKZtD1qyNvO" // nobody signs in
	var rows strings.Builder
	rows.WriteString("name,email,display_name,groups,roles,password_hash\n")
	for i := range *importRows {
		role := ""
		if i%10 == 0 {
			role = "reader"
		}
		// In no order: 7919 is prime.
		fmt.Fprintf(&rows, "user%06d,mail%d@example.com,Person %[2]d,\"staff, team%d\",%s,%s\n", i*7919%*importRows, i, i/100, role, hash)
	}
	file := b.Write("users.csv", rows.String())
	for _, kind := range []string{"SQLite", "PostgreSQL"} {
		commands := [][]string{{"import", file}, {"import", file}, {"export"}}
		times := make([][]float64, len(commands))
		for round := range *rounds {
			settings := fmt.Sprintf("url: %s\ndata_dir: imported%d\nroles: {reader: []}\n", loginURL, round)
			current := &run{} // a round's cluster ends with it
			b.Cleanup(current.finish)
			if kind == "PostgreSQL" {
				settings += fmt.Sprintf(
					"database: %s\nsecret: %s\n",
					rig.New(current).Postgres().URL,
					strings.Repeat("a long secret ", 4)+"for the benchmark",
				)
			}
			config := b.Write("import.yaml", settings)
			for i, command := range commands {
				began := time.Now()
				b.Run("", rig.Postern, slices.Concat([]string{"user"}, command, []string{"--config", config})...)
				times[i] = append(times[i], time.Since(began).Seconds())
			}
			current.finish()
		}
		for i, what := range []string{"import", "the same import again", "export"} {
			slices.Sort(times[i])
			note(kind+", "+what, "%.1f s (%.1f–%.1f)", times[i][*rounds/2], times[i][0], times[i][*rounds-1])
		}
	}
}
