/* Portable vector code: one source, compiled for several instruction sets and chosen when the module loads.
 *
 * There are two ways to write a hot loop. An SK_KERNEL is a plain loop under SK_SIMD, which the compiler vectorises.
 * An SK_LANE_KERNEL is written by hand in sk_vec, a register of SK_LANES doubles, and ends with a scalar loop over the
 * entries that are left. */
#ifndef SPARSEKIT_SIMD_H
#define SPARSEKIT_SIMD_H

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

/* Dispatch needs glibc's indirect functions; elsewhere a loop is compiled once. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(SK_NO_CLONES) && (__clang_major__ >= 14 || __GNUC__ >= 8)
#define SK_CLONES(...) __attribute__((target_clones(__VA_ARGS__, "default")))
#else
#define SK_CLONES(...)
#endif

/* These are the names by which this compiler knows the two wider instruction sets. */
#if __GNUC__ >= 12 && !defined(__clang__)
#define SK_AVX2 "arch=x86-64-v3"
#define SK_AVX512 "arch=x86-64-v4"
#else
#define SK_AVX2 "fma"
#define SK_AVX512 "avx512f"
#endif

/* SK_AS_WRITTEN stops GCC from vectorising a function's loops itself. */
#if defined(__GNUC__) && !defined(__clang__)
#define SK_AS_WRITTEN __attribute__((optimize("no-tree-loop-vectorize")))
#else
#define SK_AS_WRITTEN
#endif

/* SK_SIMD(clauses) goes before a loop whose steps may run side by side. MSVC has OpenMP 2.0, where that is an error. */
#if defined(_MSC_VER) && !defined(__clang__)
#define SK_SIMD(...)
#else
#define SK_PRAGMA(...) _Pragma(#__VA_ARGS__)
#define SK_SIMD(...) SK_PRAGMA(omp simd __VA_ARGS__)
#endif

/* In a lane kernel AVX-512 would add no width, and vectorising the leftover entries would only slow the build. */
#define SK_KERNEL static SK_CLONES(SK_AVX512, SK_AVX2)
#define SK_LANE_KERNEL static SK_CLONES(SK_AVX2) SK_AS_WRITTEN

/* SK_SPLAT(x) is the sk_vec with x in every lane, SK_LOAD(p) reads one from doubles or floats, and SK_SUM(v) adds up
   the lanes of one. Helpers are SK_INLINE so that they take the instruction set of their caller. */
#if defined(__GNUC__) && !defined(SK_ONE_LANE)
#define SK_INLINE static inline __attribute__((always_inline))
#define SK_PREFETCH(p) __builtin_prefetch(p)
/* GCC deletes a function that does nothing but prefetch, unless it also has an effect, as the empty statement is. */
#define SK_PREFETCH_KEPT(p) do { __builtin_prefetch(p); __asm__ volatile(""); } while (0)
#if defined(__x86_64__) || defined(__clang__)
#define SK_LANES 4
#define SK_SPLAT(x) ((sk_vec){(x), (x), (x), (x)})
#define SK_LOAD(p) ((sk_vec){(p)[0], (p)[1], (p)[2], (p)[3]})
#define SK_SUM(v) (((v)[0] + (v)[2]) + ((v)[1] + (v)[3]))
#else /* Clang splits a vector between two registers, but GCC keeps one that is too wide for NEON in memory. */
#define SK_LANES 2
#define SK_SPLAT(x) ((sk_vec){(x), (x)})
#define SK_LOAD(p) ((sk_vec){(p)[0], (p)[1]})
#define SK_SUM(v) ((v)[0] + (v)[1])
#endif
typedef double sk_vec __attribute__((vector_size(8 * SK_LANES), aligned(8), may_alias));
#else
#define SK_INLINE static inline
#define SK_PREFETCH(p) ((void)(p))
#define SK_PREFETCH_KEPT(p) ((void)(p))
#define SK_LANES 1
typedef double sk_vec;
#define SK_SPLAT(x) ((double)(x))
#define SK_LOAD(p) ((double)(p)[0])
#define SK_SUM(v) (v)
#endif

#define SK_PANEL (2 * SK_LANES) /* this many vectors share one reading of a matrix */
#define SK_AT(p) (*(sk_vec *)(p)) /* the doubles at p, which need not be aligned, to read or to assign */
#define SK_MIN(a, b) ((a) < (b) ? (a) : (b))

#endif
