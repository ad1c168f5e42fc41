/* The state of a warp, and what the C of each instruction may use. */
#include <fenv.h>
#include <math.h>
#include <stdint.h>
#include <string.h>
typedef uint8_t u8; typedef uint16_t u16; typedef uint32_t u32; typedef uint64_t u64;
typedef int8_t s8; typedef int16_t s16; typedef int32_t s32; typedef int64_t s64;

enum { BAD_GLOBAL = 1, BAD_SHARED, STUCK };                /* faults, as in driver.py */
enum { R_ZERO = 336, R_TRUE = 338, R_TID, R_CTAID };       /* registers, as in machine.py */
enum { BRANCH = 1, RETURN, EXIT, DIVERGE, BREAK, CONVERGE, BARRIER, WARP_SYNC, NOTHING };

typedef struct { u64 fault, sampled, sectors, extra, cycles, longest; } Tally;

typedef struct {
  u32 r[346][32];     /* every register, for each lane */
  u32 pcs[32];        /* where each lane is, while they have diverged */
  u32 members[16];    /* the lanes that each convergence barrier waits for */
  u32 alive, mask;    /* the lanes that have not exited, and those that are at pc */
  u32 pc;
  u32 sample;         /* whether this program counts the sectors of its loads */
  u32 shared_size;
  u64 now, ready[8];  /* in cycles: the time, and when each scoreboard clears */
  u64 *extents;       /* the start and end of each tensor, and then 0 */
  u8 *shared;
  Tally *tally;
  u8 local[32][2048]; /* for spills */
} __attribute__((aligned(64))) Warp;

typedef struct {
  void (*form)(Warp *, const u32 *, const u32 *, const u32 *);
  u32 flow;           /* how it steers the warp, if it has no form */
  u32 guard, negate;  /* the predicate that masks its lanes */
  u32 stall, sets, waits, latency, uniform;
  u32 o[10];          /* its operands. The last is 1 for a global load. */
} Instruction;

#define LANES _Pragma("GCC ivdep") for (int l = 0; l < 32; l++)
#define ACTIVE for (int l = 0; l < 32; l++) if (m[l])
#define CAST(name, A, B) static inline B name(A a) { union { A a; B b; } u = {a}; return u.b; }
/* Bits as a float (F), a double (D) or a half (H), and back (U, UD, UH). */
CAST(F, u32, float) CAST(U, float, u32) CAST(D, u64, double) CAST(UD, double, u64)
CAST(H, u16, _Float16) CAST(UH, _Float16, u16)
#define PUT(i, v) w->r[i][l] = m[l] ? (u32)(v) : w->r[i][l];
#define PUT64(i, v) { u64 q = v; PUT(i, q) PUT(i + 1, q >> 32) }
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define BIT(t, n, x) (-((t) >> n & 1) & (x))
/* The logic of three words whose truth table is t. */
static inline u32 lut(u32 a, u32 b, u32 c, u32 t) {
  return BIT(t,0,~a&~b&~c) | BIT(t,1,~a&~b&c) | BIT(t,2,~a&b&~c) | BIT(t,3,~a&b&c)
       | BIT(t,4,a&~b&~c) | BIT(t,5,a&~b&c) | BIT(t,6,a&b&~c) | BIT(t,7,a&b&c);
}
static inline u32 pick(u64 v, u32 s) { u8 b = v >> 8 * (s & 7); return s & 8 ? (u8)((s8)b >> 7) : b; }
static inline float ftz(float x) { return fabsf(x) < 0x1p-126f ? copysignf(0, x) : x; }
/* Whether a float is so large or small that dividing takes the slow path. */
static inline int odd(u32 x) { return (x >> 23 & 255) - 80 > 96; }
static inline u32 bf16(u32 x) { return F(x) != F(x) ? 0x7fff : (x + 0x7fff + (x >> 16 & 1)) >> 16; }
int reach(Warp *w, const u64 *at, const u32 *m, int size, int load);
