package xdp

import (
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/xdptcp/xdptcp/bpf"
	"github.com/xdptcp/xdptcp/seg"
)

const (
	// trial is how soon a merged packet must show that the bypass is of use. An engine at the
	// other end may take a while to notice. If next to nothing arrives, the bypass may be why.
	trial, silentTrial = time.Second, 100 * time.Millisecond
	fewFrames          = 64

	// bypassLingers is how long it outlasts the bulk.
	bypassLingers = 10 * time.Second

	// After a bypass that was of no use, or could not begin, the next waits ever longer.
	shortestAbstinence, longestAbstinence = time.Second, time.Hour
)

// bypass lets a veth's large packets arrive whole. For an XDP program the kernel cuts
// them up and copies them twice, all on the sender's core. So while bulk arrives the
// program is detached, and the same steering runs at the tc hook and feeds packet
// sockets. Those stay once they are there, and get nothing while the program is attached.
type bypass struct {
	review chan<- struct{}
	peer   seg.MAC // of the veth's other end, or zero

	// What the workers have seen. Each is set about once a second at most.
	bulk, merged, unfit atomic.Bool

	// The supervisor's.
	filter         int            // its descriptor, once the tc program is attached
	queues         []*packetQueue // by worker
	active, warned bool
	began, bulkAt  time.Time
	arrivedBefore  uint64
	abstinence     time.Duration
	notBefore      time.Time
}

// mayBypass is false under strict checksums, since a large packet's is never finished.
func (d *device) mayBypass() bool {
	return d.Kind == "veth" && d.layer.cfg.Mode == bpf.Auto && !d.layer.cfg.StrictChecksums
}

func (b *bypass) noteBulk() { b.tell(&b.bulk) }

func (b *bypass) noteMerged(fit bool) {
	if fit {
		b.tell(&b.merged)
	} else {
		b.tell(&b.unfit)
	}
}

func (b *bypass) tell(news *atomic.Bool) {
	if !news.Load() && !news.Swap(true) {
		signal(b.review)
	}
}

// reviewBypasses begins and ends them.
func (l *Layer) reviewBypasses() {
	for _, d := range l.devices {
		d.reviewBypass(time.Now())
	}
}

// ageBypasses runs every second, and has the workers tell of bulk anew.
func (l *Layer) ageBypasses() {
	l.reviewBypasses()
	for _, d := range l.devices {
		d.bypass.bulk.Store(false)
	}
}

func (d *device) reviewBypass(now time.Time) {
	b := &d.bypass
	for _, q := range b.queues {
		q.clearError()
	}
	bulk := b.bulk.Load()
	if bulk {
		b.bulkAt = now
	}
	switch {
	case d.isGone():
	case !b.active:
		if bulk && now.After(b.notBefore) && d.layer.offers.Load() == 0 {
			d.beginBypass(now)
		}
	case b.unfit.Load():
		d.abstain(now, longestAbstinence)
	case !b.merged.Load() && b.hasHadItsTrial(now):
		d.abstain(now, b.longerAbstinence())
	case now.Sub(b.bulkAt) >= bypassLingers:
		d.abstain(now, 0)
	}
}

func (b *bypass) hasHadItsTrial(now time.Time) bool {
	return now.Sub(b.began) >= trial || now.Sub(b.began) >= silentTrial && b.arrived()-b.arrivedBefore < fewFrames
}

func (b *bypass) arrived() (sum uint64) {
	for _, q := range b.queues {
		arrived, _ := q.readTotals()
		sum += arrived
	}
	return sum
}

func (d *device) beginBypass(now time.Time) {
	b, l := &d.bypass, d.layer
	var err error
	first := b.queues == nil
	if first {
		err = l.Do(d.openPacketQueues)
	}
	if err == nil {
		b.merged.Store(false)
		b.unfit.Store(false)
		b.follow(true)
		b.arrivedBefore = b.arrived()
		err = d.program.Detach()
	}
	if err != nil {
		if b.abstinence == 0 {
			l.log.Info("bulk goes on arriving through XDP, which is slower on a veth", "interface", d.Name, "reason", err)
		}
		d.abstain(now, b.longerAbstinence())
		return
	}
	b.active, b.began = true, time.Now()
	l.publishFacts()
	time.AfterFunc(silentTrial, func() { signal(b.review) })
	if first {
		l.log.Info("while bulk arrives, a tc program steers in place of XDP, so that large packets stay whole", "interface", d.Name)
	}
}

func (d *device) openPacketQueues() (err error) {
	b, l := &d.bypass, d.layer
	if b.filter <= 0 {
		b.filter, err = d.program.AttachTC(d.Index)
	}
	var queues []*packetQueue
	for worker := 0; worker < len(l.cpus) && err == nil; worker++ {
		q := &packetQueue{link: d.link, worker: worker, bypass: b, maxFrame: d.MTU + linkOverhead}
		if err = q.open(d.Index, b.filter); err == nil {
			queues = append(queues, q)
		}
	}
	if err == nil {
		err = fanOut(queues, d.census().queues)
	}
	if err != nil {
		closeAll(queues)
		return err
	}
	b.queues = queues
	l.publishPlan()
	l.owner.Changed()
	return nil
}

func (b *bypass) longerAbstinence() time.Duration {
	return min(max(4*b.abstinence, shortestAbstinence), longestAbstinence)
}

// abstain ends the bypass for some time.
func (d *device) abstain(now time.Time, abstinence time.Duration) {
	b := &d.bypass
	err := d.endBypass()
	if err == nil {
		b.abstinence, b.notBefore = abstinence, now.Add(abstinence)
	} else if !b.warned {
		d.layer.log.Warn("the tc program goes on steering; will retry", "interface", d.Name, "error", err)
	}
	b.warned = err != nil
}

// endBypass attaches the XDP program again.
func (d *device) endBypass() error {
	l := d.layer
	if !d.bypass.active {
		return nil
	}
	// Attach would wait for it to go.
	if now, err := l.inventory.Device(d.Index); err == nil && now.Program != 0 {
		return fmt.Errorf("%s has been given XDP program id %d: stop its owner", d.Name, now.Program)
	}
	err := l.Do(func() error { _, err := d.program.Attach(d.Index, d.mode); return err })
	if err == nil {
		d.bypass.active = false
		d.bypass.follow(false)
		l.publishFacts()
	}
	return err
}

func (b *bypass) follow(rings bool) {
	for _, q := range b.queues {
		q.follows.Store(rings)
	}
}

// closeAll closes sockets at the same time, since each waits for the kernel's readers.
func closeAll[S interface{ Close() }](sockets []S) {
	var closing sync.WaitGroup
	for _, s := range sockets {
		closing.Go(s.Close)
	}
	closing.Wait()
}

func (l *Layer) mayBypass() bool { return slices.ContainsFunc(l.devices, (*device).mayBypass) }
