package mapped

// F_OFD_SETLK and F_OFD_GETLK of XNU's <sys/fcntl.h>, which x/sys lacks.
const (
	ofdSetLock = 90
	ofdGetLock = 92
)
