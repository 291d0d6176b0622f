#include "textflag.h"

// func linesForWriting(p unsafe.Pointer, n uintptr)
TEXT ·linesForWriting(SB), NOSPLIT, $0-16
	MOVQ p+0(FP), AX
	MOVQ n+8(FP), BX
	ADDQ AX, BX
	ANDQ $-64, AX

next:
	// PREFETCHW (AX), which the assembler does not know. Processors that
	// lack it take it as a no-op.
	BYTE $0x0f; BYTE $0x0d; BYTE $0x08
	ADDQ $64, AX
	CMPQ AX, BX
	JCS  next
	RET
