// Package checks has the tests of the project as a whole: that it installs, and
// that the code and the links in its manual are sound.
package checks
