package mapped

// Who else uses a file.

// A Process has a file open or mapped.
type Process struct {
	PID      int
	Name     string
	Writable bool // it has the file mapped for writing
	JVM      bool
	// Companions are the suffixes of the files that it has mapped for writing, and whose names
	// are that of the file and more, as a side table's is.
	Companions []string
}
