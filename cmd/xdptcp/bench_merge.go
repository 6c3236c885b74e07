package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/xdptcp/xdptcp/bench"
)

const largestResult = 256 << 20

func newMergeCommand() *cobra.Command {
	var output benchOutput
	cmd := &cobra.Command{
		Use:   "merge FILE... [--json] [--report FILE]",
		Short: "Add up the results of several generators, or show saved ones again",
		Long: "Read what bench --json wrote. Counts and histograms are added, and percentiles are never averaged.\n" +
			"The report also has the runs side by side.",
		Example:               "  xdptcp bench merge first.json second.json --report both.html",
		DisableFlagsInUseLine: true,
		RunE: func(cmd *cobra.Command, paths []string) error {
			if len(paths) == 0 {
				return usage("there is nothing to merge: give files that bench --json wrote")
			}
			var results []*bench.Result
			for _, path := range paths {
				if sameFile(path, output.report) {
					return usage("the report would replace the result in " + path + ": give --report another name")
				}
				more, err := readResults(path)
				if err != nil {
					return err
				}
				results = append(results, more...)
			}
			merged, err := bench.Merge(results...)
			if err == nil {
				err = output.check()
			}
			if err != nil {
				return err
			}
			return output.write(cmd, merged)
		},
	}
	output.register(cmd)
	return cmd
}

func sameFile(a, b string) bool {
	first, errFirst := os.Stat(a)
	second, errSecond := os.Stat(b)
	return errFirst == nil && errSecond == nil && first.Mode().IsRegular() && os.SameFile(first, second)
}

// readResults reads a file that has one result, or several that were appended to it.
func readResults(path string) (results []*bench.Result, _ error) {
	content, err := readAtMost(path, largestResult)
	if err != nil {
		return nil, fmt.Errorf("cannot read a result: %w: give files that bench --json wrote", err)
	}
	for decoder := json.NewDecoder(bytes.NewReader(withoutMark(content))); ; {
		result := new(bench.Result)
		switch err := decoder.Decode(result); {
		case err == io.EOF && len(results) > 0:
			return results, nil
		case err == io.EOF:
			return nil, fmt.Errorf("%s is empty: its run may have failed to start, so look at that run's log", path)
		case err != nil:
			return nil, fmt.Errorf("%s is not a whole result (%w): give what bench --json wrote on standard output", path, err)
		}
		if result.Source = path; len(results) > 0 {
			result.Source = fmt.Sprintf("%s #%d", path, len(results)+1)
		}
		results = append(results, result)
	}
}
