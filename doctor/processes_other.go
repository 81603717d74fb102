//go:build !linux

package doctor

import "os"

func processes(*os.File, []byte) (found []Process, hidden int) { return []Process{}, 0 }

func mappedHere([]byte) bool { return false }
