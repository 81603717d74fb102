package mapped

// Who else uses a file.

// A Process has a file open or mapped.
type Process struct {
	PID      int
	Name     string
	Writable bool // it has the file mapped for writing
	JVM      bool
}
