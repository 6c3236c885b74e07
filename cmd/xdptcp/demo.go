package main

import (
	"log/slog"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/xdptcp/xdptcp/cmd/xdptcp/internal/demo"
)

func newDemoCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "demo",
		Short: "Serve a kernel client in private network namespaces (needs root)",
		Long: "Make two private network namespaces, run Linux TCP clients against the engine, verify\n" +
			"every byte and print the rates. The host's network is not touched and nothing is left behind.",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGINT, syscall.SIGTERM)
			defer stop()
			warnings := engineFlags{logLevel: slog.LevelWarn}
			return demo.Run(ctx, cmd.OutOrStdout(), warnings.logger(cmd.ErrOrStderr()))
		},
	}
}
