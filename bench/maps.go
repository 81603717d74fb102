package main

// The suites on files that Chronicle Map writes.

var lookupMaps = []string{"longs", "strings"}

// withMap has a JVM write the named map first. That JVM is never measured.
func withMap(name string, measure func(*rig) []float64) func(*rig) []float64 {
	return func(r *rig) []float64 {
		r.call(r.worker(workerID{langJava, "maps", 0}), "create "+name)
		return measure(r)
	}
}

func (s *suite) addLookup(name string, p peer, job string) {
	s.add(name, p, withMap(name, alone(part{workerID{p.lang, name, 0}, job + " " + name})))
}

func lookupSuite() suite {
	s := suite{
		name: "lookup", metrics: []metric{opTime, allocated},
		about: "Map.Get against Java's getUsing, on the same file of 65,536 entries, Long to Long or String to String. " +
			"Go leaves a string's bytes in a buffer; seglock-string also makes a string of them, as Java must.",
	}
	for _, name := range lookupMaps {
		s.addLookup(name, ours, "lookup")
		s.addLookup(name, java, "lookup")
	}
	s.addLookup("strings", oursString, "lookup-decoding")
	return s
}

func openSuite() suite {
	s := suite{name: "open", about: "Opening and closing a map. The large one is sparse.", metrics: []metric{opTime, allocated}}
	for _, name := range []string{"small", "10GiB"} {
		s.add(name, ours, withMap(name, alone(part{workerID{langGo, "open", 0}, "open " + name})))
	}
	return s
}
