package main

import (
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/xdptcp/xdptcp/cmd/xdptcp/internal/doctor"
	"github.com/xdptcp/xdptcp/engine"
)

func newDoctorCommand() *cobra.Command {
	var (
		cfg    engine.Config
		asJSON bool
	)
	cmd := &cobra.Command{
		Use:   "doctor --iface IF",
		Short: "Check whether the engine can run on an interface, and how well",
		Long: "Examine the kernel, the interface and this process's privileges, without changing anything, and\n" +
			"say which mode will result. Run it with the user and the flags that the engine will have.\n" +
			"Exit status 0 means that the engine can run, or that one runs already and has no known fault.",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if err := checkLinkFlags(&cfg); err != nil {
				return err
			}
			report := doctor.Examine(cfg)
			if asJSON {
				err = json.NewEncoder(cmd.OutOrStdout()).Encode(report)
			} else {
				printFindings(cmd.OutOrStdout(), &report)
			}
			if report.CanRun {
				return err
			}
			names, failed := strings.Join(append([]string{cfg.Interface}, cfg.MoreInterfaces...), ","), report.Failed()
			if slices.Contains(failed, "engine") {
				return fmt.Errorf("the engine that runs on %q is not known to be ready: see its finding for the cause", names)
			}
			return fmt.Errorf("the engine cannot run on %q: fix what failed (%s)", names, strings.Join(failed, ", "))
		},
	}
	addInterfacesFlag(cmd, &cfg)
	addModeFlags(cmd.Flags(), &cfg)
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

// printFindings gives each of several interfaces a heading.
func printFindings(w io.Writer, report *doctor.Report) {
	const row = "%-5s %-13s %s\n"
	var heading string
	for _, f := range report.Findings {
		if len(report.Interfaces) > 1 && f.Interface != heading {
			if fmt.Fprintln(w); f.Interface != "" {
				fmt.Fprintf(w, "%s:\n", f.Interface)
			}
			heading = f.Interface
		}
		fmt.Fprintf(w, row, f.Level, f.Check, f.Detail)
		if f.Fix != "" {
			fmt.Fprintf(w, row, "", "", "fix: "+f.Fix)
		}
	}
}
