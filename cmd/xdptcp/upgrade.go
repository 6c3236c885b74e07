package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"sync"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/xdptcp/xdptcp/cmd/xdptcp/internal/relaunch"
	"github.com/xdptcp/xdptcp/cmd/xdptcp/internal/status"
	"github.com/xdptcp/xdptcp/internal/control"
)

// upgradeTopic is asked by the next release, so it never changes.
const upgradeTopic control.Topic[struct{}, upgraded] = "upgrade"

type upgraded struct {
	PID      int
	From, To string // the versions
}

const (
	upgradeWithin = time.Minute
	decideWithin  = 4 * time.Second // more than the engine's patience

	exitWithin = 5 * time.Second
)

func newUpgradeCommand() *cobra.Command {
	var (
		iface string
		pid   int
	)
	cmd := &cobra.Command{
		Use:   "upgrade",
		Short: "Move a running proxy's connections to the binary that is now installed",
		Long: "Have a running proxy or serve start the binary that is now at its own path, with the same\n" +
			"arguments, and hand all connections over to it. The file is read again. If anything fails,\n" +
			"the running process goes on. SIGUSR2 does the same, and reports only to the log.",
		Example: "  xdptcp upgrade\n  xdptcp upgrade --pid \"$(systemctl show --value -p MainPID xdptcp)\"",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			client, err := dialToUpgrade(iface, pid)
			if err != nil {
				return err
			}
			defer client.Close()
			done, err := askForUpgrade(client)
			if err != nil {
				return err
			}
			_, err = fmt.Fprintln(cmd.OutOrStdout(), status.Printable(
				fmt.Sprintf("process %d (%s) has taken over from process %d (%s)", done.PID, done.To, client.PID, done.From)))
			return err
		},
	}
	addEngineFlag(cmd, &iface)
	cmd.Flags().Var(value(&pid, "PID", "", parseCount), "pid", "the engine's process, in place of --iface")
	cmd.MarkFlagsMutuallyExclusive("iface", "pid")
	return cmd
}

func dialToUpgrade(iface string, pid int) (*control.Client, error) {
	if pid != 0 {
		c, err := control.DialProcess(pid)
		if err != nil {
			return nil, fmt.Errorf("%w: if it runs with --no-inspection, send it SIGUSR2", err)
		}
		return c, nil
	}
	if err := findEngine(&iface); err != nil {
		return nil, err
	}
	return control.Dial(iface)
}

// askForUpgrade also waits for the old process's end, so that the next command finds only the new one.
func askForUpgrade(client *control.Client) (upgraded, error) {
	old, err := unix.PidfdOpen(client.PID, 0)
	if err != nil { // it is in another PID namespace
		old = -1
	}
	defer unix.Close(old)
	client.Allow(upgradeWithin + decideWithin)
	done, err := upgradeTopic.Ask(client, struct{}{})
	switch {
	case errors.Is(err, control.ErrEarlierVersion):
		err = fmt.Errorf("process %d is of a release from before upgrades, and keeps running: a restart is needed, which ends its connections", client.PID)
	case errors.Is(err, control.ErrNotAnswered):
		err = fmt.Errorf("process %d is still starting, or is neither proxy nor serve: try again, or restart it", client.PID)
	case err == nil && old >= 0:
		for end := time.Now().Add(exitWithin); time.Now().Before(end); {
			if n, _ := unix.Poll([]unix.PollFd{{Fd: int32(old), Events: unix.POLLIN}}, int(time.Until(end).Milliseconds())+1); n > 0 {
				break
			}
		}
	}
	return done, err
}

// upgrader starts a node's successor.
type upgrader struct {
	*node
	self relaunch.Command

	busy sync.Mutex        // with an upgrade or a reload
	next *relaunch.Process // once it has taken over
	lost error
}

// offer answers xdptcp upgrade and SIGUSR2 until the engine stops.
func (u *upgrader) offer() {
	stop := upgradeTopic.Handle(func(control.Caller, struct{}) (upgraded, error) { return u.upgrade() })
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGUSR2)
	go func() {
		defer stop()
		for {
			select {
			case <-signals:
				_, _ = u.upgrade() // it is logged
			case <-u.engine.Done():
				return
			}
		}
	}()
}

func (u *upgrader) upgrade() (upgraded, error) {
	u.busy.Lock()
	defer u.busy.Unlock()
	if u.stopping.Err() != nil || u.engine.Err() != nil {
		return upgraded{}, fmt.Errorf("process %d is stopping or has been upgraded already: see xdptcp status", os.Getpid())
	}
	u.log.Info("upgrading")
	next, err := u.self.Start()
	if err == nil {
		err = u.await(next)
	}
	switch {
	case err == nil:
		return upgraded{PID: next.Pid, From: readBuild().Version, To: next.Version}, nil
	case u.engine.Err() != nil:
		u.log.Error("the upgrade has failed", "cause", err)
		return upgraded{}, err
	}
	u.log.Error("the upgrade has failed: still serving", "cause", err)
	return upgraded{}, fmt.Errorf("process %d goes on serving: %w", os.Getpid(), err)
}

// await returns once the new process serves or is gone.
func (u *upgrader) await(next *relaunch.Process) (err error) {
	late, cancel := context.WithTimeout(context.Background(), upgradeWithin)
	defer cancel()
	select {
	case <-next.Reported:
		err = next.Err
	case <-late.Done():
		err = fmt.Errorf("the new process was not ready within %v: see the log", upgradeWithin)
	case <-u.stopping.Done():
		err = errors.New("a stop came first")
	}
	// One that is only just taking over must not be killed with the connections.
	if err != nil && u.successor() == nil {
		_ = next.Signal(syscall.SIGSTOP)
	}
	u.awaitDecision()
	if by := u.successor(); by == nil || by.PID != next.Pid {
		next.End()
		return cmp.Or(err, errors.New("the new process has started without taking over: restart instead"))
	}
	_ = next.Signal(syscall.SIGCONT)
	u.next = next
	u.leaveToSuccessor()
	select {
	case <-next.Reported:
		u.lost = next.Err
		return next.Err
	case <-late.Done():
		return errors.New("the new process has taken over, but is not ready: see the log")
	}
}

// awaitDecision returns once the workers are not held for a successor.
func (u *upgrader) awaitDecision() {
	done := make(chan struct{})
	if u.engine.Workers()[0].Do(func() { close(done) }) == nil {
		select {
		case <-done:
		case <-time.After(decideWithin):
		}
	}
}

// outcome is an error if our own successor has taken over and has ended. It may have
// done so before systemd knew of it, which then restarts the service only if we fail.
func (u *upgrader) outcome() error {
	u.busy.Lock()
	defer u.busy.Unlock()
	if u.lost == nil && u.next != nil {
		u.lost = u.next.Signal(syscall.Signal(0))
	}
	if u.lost != nil {
		return fmt.Errorf("process %d has ended after taking over: start anew: %w", u.next.Pid, u.lost)
	}
	return nil
}
