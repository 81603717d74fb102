package main

// A peer is a lock under test, ours included: a name in the report, and the
// name by which workers of its language know it.
type peer struct {
	name string
	lang language
	lock string
}

var (
	ours          = peer{"seglock", langGo, "word"}
	oursTry       = peer{"seglock-try", langGo, "try"}
	oursHandle    = peer{"seglock-handle", langGo, "handle"}
	oursReader    = peer{"seglock-reader", langGo, "word"}
	oursSegment   = peer{"seglock-segment", langGo, "segment"}
	oursString    = peer{"seglock-string", langGo, "decoding"}
	oursTracked   = peer{"seglock-tracked", langGo, "tracked"}
	byName        = peer{"by-name", langGo, "names"}
	byNewName     = peer{"by-new-name", langGo, "new-names"}
	embeddedDo    = peer{"embedded-do", langGo, "embedded-do"}
	embedded      = peer{"embedded-hold", langGo, "embedded-hold"}
	embeddedOwner = peer{"embedded-owner", langGo, "embedded-owner"}
	barging       = peer{"table", langGo, "table"}
	fair          = peer{"table-fair", langGo, "fair"}
	java          = peer{"java", langJava, "word"}
	javaAgent     = peer{"java-agent", langJava, "word"}
	glibc         = peer{"glibc", langC, "rwlock"}
	robust        = peer{"glibc-robust", langC, "robust"}
	fileLock      = peer{"flock", langC, "flock"}
	rwmutex       = peer{"rwmutex", langGo, "rwmutex"}
	unlocked      = peer{"no-lock", langGo, "none"}
	floor         = peer{"floor", langGo, "floor"}
	floorStore    = peer{"floor-store", langGo, "floor-store"}
)

// part gives a job to one of the peer's processes in the common pool.
func (p peer) part(index int, job string) part {
	return part{workerID{p.lang, "common", index}, job + " " + p.lock}
}

// alone gives a job to the process of a pool of its own.
func (p peer) alone(pool, job string) part {
	return part{workerID{p.lang, pool, 0}, job + " " + p.lock}
}

func suites() []suite {
	return []suite{
		programsSuite(), uncontendedSuite(), sectionSuite(), contendedSuite(), mixedSuite(), relockSuite(),
		readersSuite(), blockingSuite(), lagSuite(), wakeSuite(), idleSuite(), crowdSuite(), queueSuite(),
		processesSuite(), scaleSuite(), mapSuite(), loadSuite(), openSuite(), sizeSuite(), agentSuite(),
	}
}
