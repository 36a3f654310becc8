/* Products with a few vectors at once. They are bound by memory, so each reads the matrix exactly once. */
#ifndef SPARSEKIT_DENSE_KERNELS_H
#define SPARSEKIT_DENSE_KERNELS_H

#include "_simd.h"

#define SK_PANEL (2 * SK_LANES) /* vectors that share one reading of the matrix */
#define SK_NAME(name, type) SK_JOIN(name, type)
#define SK_JOIN(name, type) sk_##name##_##type
#define SK_MIN(a, b) ((a) < (b) ? (a) : (b))

#define T double
#include "_dense_loops.h"
#undef T
#define T float
#include "_dense_loops.h"
#undef T

#endif
