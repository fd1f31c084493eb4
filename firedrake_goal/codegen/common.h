/* What the solvers share. `structs.Source` puts it before each of them. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#define WIDTH 8
#define PADDED(n) (((n) + WIDTH - 1) / WIDTH * WIDTH)
#define EACH(i, n) for (long i = 0; i < (n); i++)
#define CLEAR(a, n) memset(a, 0, (n) * sizeof(double))
#define COPY(to, from, n) memcpy(to, from, (n) * sizeof(double))

/* A vector fills one register. GCC splits a wider one through memory, which is several times slower. */
#ifndef LANES
#if defined __AVX512F__
#define LANES 8
#elif defined __AVX__
#define LANES 4
#else
#define LANES 2
#endif
#endif

typedef double Vector __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef void (*Kernel)(int m, const double *w, const double *x, const double *s, const double *dw,
                       const double *ds, double *f);

#define AT(pointer) (*(Vector *)(pointer))

/* The compiler may assume that all numbers are finite, so this looks at the bits. */
static int is_finite(double value) {
  uint64_t bits;
  memcpy(&bits, &value, sizeof bits);
  __asm__ volatile("" : "+r"(bits));
  return (bits >> 52 & 0x7ff) != 0x7ff;
}
