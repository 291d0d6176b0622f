#include "textflag.h"

// func features() uint32
TEXT ·features(SB), NOSPLIT, $0-4
	MOVL $1, AX
	XORL CX, CX
	CPUID
	MOVL CX, ret+0(FP)
	RET

// The CRC32 instruction takes three cycles, but one can start in each. So THIRDS
// sums three stretches of n bytes side by side, for as long as the data lasts. It
// joins the sums by moving the first past 2n bytes and the second past n. To move a
// sum past m bytes is to multiply it by x^(8m-33) modulo the polynomial: the
// multiplication and the CRC32 that reduces it supply the other 33 powers.
#define THIRDS(n, past2n, pastn, again, step, done) \
again:                        \
	CMPQ      CX, $(3*n)      \
	JB        done            \
	XORL      BX, BX          \
	XORL      DX, DX          \
	LEAQ      n(SI), DI       \
step:                         \
	CRC32Q    (SI), AX        \
	CRC32Q    n(SI), BX       \
	CRC32Q    (2*n)(SI), DX   \
	ADDQ      $8, SI          \
	CMPQ      SI, DI          \
	JB        step            \
	MOVQ      AX, X0          \
	MOVQ      BX, X1          \
	MOVL      past2n, AX      \
	MOVL      pastn, BX       \
	MOVQ      AX, X2          \
	MOVQ      BX, X3          \
	PCLMULQDQ $0, X2, X0      \
	PCLMULQDQ $0, X3, X1      \
	PXOR      X1, X0          \
	MOVQ      X0, BX          \
	XORL      AX, AX          \
	CRC32Q    BX, AX          \
	XORL      DX, AX          \
	ADDQ      $(2*n), SI      \
	SUBQ      $(3*n), CX      \
	JMP       again           \
done:

// func updateByInstructions(sum uint32, data []byte) uint32
TEXT ·updateByInstructions(SB), NOSPLIT, $0-36
	MOVL sum+0(FP), AX
	MOVQ data_base+8(FP), SI
	MOVQ data_len+16(FP), CX
	NOTL AX

	THIRDS(1360, $0x5aa1f3cf, $0x3f70cc6f, long, longStep, longDone)
	THIRDS(80, $0x878a92a7, $0x39d3b296, short, shortStep, shortDone)

words:
	CMPQ   CX, $8
	JB     half
	CRC32Q (SI), AX
	ADDQ   $8, SI
	SUBQ   $8, CX
	JMP    words

half:
	CMPQ   CX, $4
	JB     bytes
	CRC32L (SI), AX
	ADDQ   $4, SI
	SUBQ   $4, CX

bytes:
	TESTQ  CX, CX
	JZ     end
	CRC32B (SI), AX
	INCQ   SI
	DECQ   CX
	JMP    bytes

end:
	NOTL AX
	MOVL AX, ret+32(FP)
	RET
