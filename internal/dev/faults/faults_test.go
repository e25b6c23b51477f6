//go:build linux || darwin

package faults

import (
	"fmt"
	"slices"
	"syscall"
	"time"

	. "github.com/behalf-iam/behalf/internal/dev/testkit"
	"github.com/behalf-iam/behalf/internal/log/entry"
	"github.com/behalf-iam/behalf/internal/log/ledger"
)

// A fault is something that goes wrong for a while.
type fault struct {
	name string
	// part is what it breaks. Two faults of one part never overlap, since each would undo the other.
	part string
	// inject returns once the fault has had its effect. heal takes away the cause, and no more.
	inject func(*blow) (heal func())
	// least is how long it must last to mean something.
	least time.Duration
	// postgres says that SQLite has no such fault, and slow that recovery waits for timeouts which the short run has no time for.
	postgres, slow bool
}

func allFaults() []fault {
	const stale = ledger.StaleAfter + time.Second/2
	return []fault{
		{name: "node-killed", part: "node", inject: endNode(syscall.SIGKILL)},
		{name: "node-terminated", part: "node", inject: endNode(syscall.SIGTERM)},
		{name: "node-frozen", part: "node", inject: freezeNode, least: stale},
		{name: "sidecar-killed", part: "sidecar", inject: killSidecar},
		{name: "database-crashed", part: "database", inject: crashDatabase, postgres: true},
		{name: "database-reset", part: "database wire", inject: resetDatabaseWire, postgres: true},
		{name: "database-silent", part: "database wire", inject: silenceDatabaseWire((*Wire).Reset), least: stale, postgres: true},
		{name: "database-stranded", part: "database wire", inject: silenceDatabaseWire((*Wire).Strand), least: stale, postgres: true, slow: true},
		{name: "channel-reset", part: "channel", inject: resetChannel},
		{name: "channel-silent", part: "channel", inject: silenceChannel((*Wire).Reset)},
		{name: "channel-stranded", part: "channel", inject: silenceChannel((*Wire).Strand), slow: true},
		{name: "disk-full", part: "database", inject: fillDisk},
		{name: "commit-saved-but-failed", part: "commit", inject: failSavedCommits},
		{name: "clock-forwards", part: "clock", inject: stepClock(10 * time.Minute)},
		{name: "clock-backwards", part: "clock", inject: stepClock(-10 * time.Minute)},
		{name: "key-service-dead", part: "keys", inject: killKeyService},
		{name: "upstream-slow-and-hung", part: "upstream", inject: stall(slowTool, hungTool)},
		{name: "client-slow-and-hung", part: "client", inject: stall(drip, deaf, halfHead, halfBody)},
	}
}

func endNode(s syscall.Signal) func(*blow) func() {
	return func(b *blow) func() {
		p, release := b.end(b.node, s)
		b.expect("the node has ended", p.hasEnded)
		b.expectOutage(b.worker)
		if b.expectOthersServed(); len(b.nodes) > 1 {
			b.expect("the roamer is served by another node", b.roamer.isServed())
		}
		return release
	}
}

// expectSilence waits until calls of the worker go unanswered.
func (b *blow) expectSilence() {
	b.expect("the worker's calls hang", b.worker.has(maxOpen, time.Time{}, call.isOpen))
}

func freezeNode(b *blow) func() {
	_, p := b.node.state()
	p.signal(syscall.SIGSTOP)
	b.expectSilence()
	b.expectOthersServed()
	return func() { p.signal(syscall.SIGCONT) }
}

func killSidecar(b *blow) func() {
	b.worker.sidecar.signal(syscall.SIGKILL)
	b.await("the sidecar and its agent have ended", b.worker.sidecar.hasEnded)
	b.expectOthersServed()
	return func() { b.startSidecar(b.worker) }
}

func crashDatabase(b *blow) func() {
	b.postgres.Crash()
	b.expectOutage(b.steady()...)
	return func() { Check(b.postgres.Start()) }
}

func resetDatabaseWire(b *blow) func() {
	b.node.toDatabase.Lead()
	b.node.toDatabase.Reset()
	b.expectOutage(b.worker)
	b.expectOthersServed()
	return func() { b.node.toDatabase.Lead(b.postgres.Address) }
}

func silenceDatabaseWire(end func(*Wire)) func(*blow) func() {
	return func(b *blow) func() {
		b.node.toDatabase.Silence()
		b.expectOutage(b.worker)
		b.expectOthersServed()
		return func() { end(b.node.toDatabase) }
	}
}

func resetChannel(b *blow) func() {
	b.node.unplugged.Store(true)
	b.route()
	b.node.toNode.Reset()
	b.expect("the sidecar tells the worker to retry", b.worker.has(2, time.Now(), isUnavailable))
	return func() {
		b.node.unplugged.Store(false)
		b.route()
	}
}

func silenceChannel(end func(*Wire)) func(*blow) func() {
	return func(b *blow) func() {
		b.node.toNode.Silence()
		b.expectSilence()
		return func() { end(b.node.toNode) }
	}
}

// fillableDisk stands for PostgreSQL's disk: while it is full, every write fails with the error that a real one gives.
const fillableDisk = `
	CREATE SCHEMA faults;
	CREATE TABLE faults.disk AS SELECT false AS is_full;
	CREATE FUNCTION faults.write() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
		IF (SELECT is_full FROM faults.disk) THEN RAISE disk_full USING MESSAGE = 'could not extend file: No space left on device'; END IF;
		RETURN NULL;
	END $$;
	DO $$ DECLARE name text; BEGIN
		FOR name IN SELECT tablename FROM pg_tables WHERE schemaname = 'public' LOOP
			EXECUTE format('CREATE TRIGGER disk BEFORE INSERT OR UPDATE OR DELETE ON %I EXECUTE FUNCTION faults.write()', name);
		END LOOP;
	END $$`

func fillDisk(b *blow) func() {
	set := func(full bool) {
		if b.postgres != nil {
			Check(b.postgres.Exec(b.database, fmt.Sprint("UPDATE faults.disk SET is_full = ", full)))
		} else if done := b.node.change(func(a *ailments) { a.DiskFull = full }); full {
			b.expect("the node can write no file", done)
		}
	}
	set(true)
	b.expectOutage(b.steady()...)
	return func() { set(false) }
}

func failSavedCommits(b *blow) func() {
	b.expect("the node's commits report failure", b.node.change(func(a *ailments) { a.FalseFailure = true }))
	b.expectOutage(b.worker)
	b.expectEntry("a request as allowed that was told to retry", func(e entry.Entry) bool {
		return e.Type == entry.RequestAllowed && e.Agent == b.worker.name &&
			slices.ContainsFunc(b.worker.since(b.begun), func(c call) bool { return c.Path == e.Resource && isUnavailable(c) })
	})
	return func() { b.node.change(func(a *ailments) { a.FalseFailure = false }) }
}

// stepClock moves one node's clock, and its healing is a step the other way.
func stepClock(step time.Duration) func(*blow) func() {
	return func(b *blow) func() {
		b.expect("the node's clock has moved", b.node.change(func(a *ailments) { a.Skew = step }))
		b.expect("the worker is served by the wrong clock", b.worker.isServed())
		b.expectEntry("the step", func(e entry.Entry) bool {
			return e.Agent == b.worker.name && slices.ContainsFunc(b.worker.since(b.begun), func(c call) bool {
				return c.Path == e.Resource && (e.Time.Sub(c.begun)-step).Abs() < step.Abs()/2
			})
		})
		return func() { b.node.change(func(a *ailments) { a.Skew = 0 }) }
	}
}

func killKeyService(b *blow) func() {
	before := b.keys.ignored.Load()
	b.keys.dead.Store(true)
	// Only admissions ask for a signature, and only if the last is a second old.
	b.expect("a node waits for the key service", func() bool {
		b.node.toNode.Reset()
		return poll(time.Second, func() bool { return b.keys.ignored.Load() > before })
	})
	b.expect("the worker is admitted and served meanwhile", b.worker.isServed())
	return func() { b.keys.dead.Store(false) }
}

// stall has the worker make calls that are slow, and many that hang, beside its usual ones on the same channel.
func stall(slow manner, hung ...manner) func(*blow) func() {
	return func(b *blow) func() {
		var paths []string
		keepCalling := func(m manner, done func(path string) bool) func() bool {
			var path string
			return func() bool {
				if !done(path) && !b.worker.isCalling(path) {
					path = b.worker.call(m)
					paths = append(paths, path)
					time.Sleep(callEvery)
				}
				return done(path)
			}
		}
		for _, m := range hung {
			b.expect("the upstream has a call that hangs", keepCalling(m, func(path string) bool {
				// These may never get as far as the upstream.
				return b.tool.isAnswering(path) || (m == halfHead || m == halfBody) && path != ""
			}))
			for range 3 {
				paths = append(paths, b.worker.call(m))
			}
		}
		b.expect("a slow call is served", keepCalling(slow, func(path string) bool {
			return b.worker.has(1, b.begun, func(c call) bool { return c.Path == path && c.ok() })()
		}))
		b.expect("the worker's other calls are served meanwhile", b.worker.isServed())
		return func() {
			b.worker.abandon(paths...)
			b.afterwards = append(b.afterwards, func() {
				b.await("the upstream is rid of the calls that were given up", func() bool { return !slices.ContainsFunc(paths, b.tool.isAnswering) })
			})
		}
	}
}
