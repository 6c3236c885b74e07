package main

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"github.com/spf13/cobra"

	"github.com/xdptcp/xdptcp/cmd/xdptcp/internal/haproxy"
)

func newImportCommand() *cobra.Command {
	var partial bool
	from := &cobra.Command{
		Use:   "haproxy FILE [--partial]",
		Short: "Convert an HAProxy configuration",
		Long: "Print the load balancer's TOML for HAProxy's FILE, or for standard input if FILE is -.\n" +
			"What has no effect here gets a note. What would change behaviour is an error, and then\n" +
			"nothing is printed. Variables in FILE take their values from the environment.",
		Example: "  xdptcp import haproxy /etc/haproxy/haproxy.cfg > xdptcp.toml\n" +
			"  xdptcp proxy --iface eth0 --config xdptcp.toml --check",
		Args:                  cobra.ExactArgs(1),
		DisableFlagsInUseLine: true,
		RunE:                  func(cmd *cobra.Command, args []string) error { return importHAProxy(cmd, args[0], partial) },
	}
	from.Flags().BoolVar(&partial, "partial", false, "print what can be converted, and turn away the clients of access rules that cannot")
	cmd := &cobra.Command{
		Use:   "import haproxy FILE",
		Short: "Convert another load balancer's configuration",
		Args:  cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			return usage("name the format and the file: import haproxy FILE")
		},

		DisableFlagsInUseLine: true,
	}
	cmd.AddCommand(from)
	return cmd
}

func importHAProxy(cmd *cobra.Command, name string, partial bool) (err error) {
	src := haproxy.Source{Name: name, LookupEnv: os.LookupEnv, ReadFile: readList}
	if name == "-" {
		src.Name = "stdin"
		src.Data, err = readBounded(cmd.InOrStdin())
	} else {
		src.Data, err = readPath(name)
	}
	if err != nil {
		return fmt.Errorf("%s: %w: give the path of an HAProxy configuration that this user can read", src.Name, err)
	}
	result, err := haproxy.Import(src)
	// Refusals come last, where they are seen.
	for _, refusals := range []bool{false, true} {
		kind := map[bool]string{false: "note", true: "not converted"}[refusals]
		for _, m := range result.Messages {
			if m.Refusal == refusals {
				fmt.Fprintf(cmd.ErrOrStderr(), "%s:%d: %s: %s\n", src.Name, m.Line, kind, m.Text)
			}
		}
	}
	switch {
	case err != nil:
		return err
	case result.TOML == "":
		return fmt.Errorf("%s: it has no frontend in mode tcp that can be converted: give a file that has one", src.Name)
	case result.Refusals() > 0 && !partial:
		return fmt.Errorf("%s: the result would not behave like the original: change the lines that were not converted, or add --partial", src.Name)
	}
	_, err = io.WriteString(cmd.OutOrStdout(), result.TOML)
	return err
}

// readBounded reads enough for the importer to see that a file is too large.
func readBounded(r io.Reader) ([]byte, error) {
	return io.ReadAll(io.LimitReader(r, haproxy.MaxSize+1))
}

func readPath(path string) (data []byte, err error) {
	f, err := os.Open(path)
	if err == nil {
		defer f.Close()
		data, err = readBounded(f)
	}
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	return data, err
}

// readList does not open pipes and terminals, which might never end.
func readList(path string) ([]byte, error) {
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return nil, errors.New("not a regular file")
	}
	return readPath(path)
}
