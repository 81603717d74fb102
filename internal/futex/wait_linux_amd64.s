#include "go_asm.h"
#include "textflag.h"

TEXT ·wait(SB), NOSPLIT, $0-32
	CALL runtime·entersyscall(SB)
	MOVQ cell+0(FP), DI
	MOVQ $const_opWait, SI
	MOVL v+8(FP), DX
	MOVQ limit+16(FP), R10
	MOVQ renewals+24(FP), R12

again:
	MOVQ  $const_sysFutex, AX
	SYSCALL
	TESTQ AX, AX
	JNE   done
	SUBQ  $1, R12
	JGE   again

done:
	CALL runtime·exitsyscall(SB)
	RET
