package main

import (
	"encoding/json"
	"fmt"
	"io"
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
		Long: "Examine the kernel, the interface and this process's privileges, without changing anything.\n" +
			"Exit status 0 means that the engine can run. Run it as the user that the engine will run as.",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if err := checkLinkFlags(&cfg); err != nil {
				return err
			}
			iface := cfg.Interface
			report := doctor.Examine(iface)
			if asJSON {
				err = json.NewEncoder(cmd.OutOrStdout()).Encode(report)
			} else {
				printFindings(cmd.OutOrStdout(), report.Findings)
			}
			if !report.CanRun {
				return fmt.Errorf("the engine cannot run on %q: fix what failed (%s)", iface, strings.Join(report.Failed(), ", "))
			}
			return err
		},
	}
	addInterfacesFlag(cmd, &cfg)
	addModeFlags(cmd.Flags(), &cfg)
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

func printFindings(w io.Writer, findings []doctor.Finding) {
	const row = "%-5s %-13s %s\n"
	for _, f := range findings {
		fmt.Fprintf(w, row, f.Level, f.Check, f.Detail)
		if f.Fix != "" {
			fmt.Fprintf(w, row, "", "", "fix: "+f.Fix)
		}
	}
}
