#include "textflag.h"

// YIELD is a no-op on most cores. ISB stalls about as long as x86's PAUSE.

// func Pause(n uint32)
TEXT ·Pause(SB), NOSPLIT, $0-4
	MOVWU n+0(FP), R0
	CBZ   R0, done

again:
	ISB  $15
	SUB  $1, R0
	CBNZ R0, again

done:
	RET
