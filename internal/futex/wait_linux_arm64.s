#include "go_asm.h"
#include "textflag.h"

TEXT ·wait(SB), NOSPLIT, $0-32
	BL    runtime·entersyscall(SB)
	MOVD  $const_opWait, R1
	MOVWU v+8(FP), R2
	MOVD  limit+16(FP), R3
	MOVD  renewals+24(FP), R9

again:
	MOVD cell+0(FP), R0
	MOVD $const_sysFutex, R8
	SVC
	CBNZ R0, done
	SUBS $1, R9
	BGE  again

done:
	BL runtime·exitsyscall(SB)
	RET
