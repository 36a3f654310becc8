/* Products with lines of two-bit calls in PLINK's code: 00 is two copies, 10 one, 11 none, and 01 a missing call,
   which stands for the line's `fill`. The first call is in the lowest bits. Bits past the n-th call may be anything. */
#ifndef SPARSEKIT_PACKED_KERNELS_H
#define SPARSEKIT_PACKED_KERNELS_H

#include "_core/simd.h"

#define SK_LOW_BITS UINT64_C(0x5555555555555555)
#define SK_WIDTH 8 /* vectors that share one reading of the lines */
#define SK_TILE 16 /* bytes of each line at a time; the most used of their sums fit the first-level cache */
#define SK_SUMS 81 /* the ways to weigh four rows by 0, 1 or 2 */
#define SK_EACH(lane, size) for (int lane = 0; lane < (size); lane += SK_LANES)

/* For each byte, its four calls as doubles: whether each has code 0 to 3, and last their copies. */
enum { SK_MISSING = 1, SK_COPIES = 4 };
typedef double sk_decoding[256][4];
static sk_decoding *sk_decoded;

static inline void *sk_align(void *memory) { return (void *)(((uintptr_t)memory + 63) & ~(uintptr_t)63); }

static inline void sk_prepare_decoding(void) {
    static char memory[5 * sizeof(sk_decoding) + 64];
    sk_decoded = sk_align(memory);
    for (int byte = 0; byte < 256; byte++)
        for (int i = 0; i < 4; i++) {
            int code = byte >> 2 * i & 3;
            sk_decoded[code][byte][i] = 1;
            sk_decoded[SK_COPIES][byte][i] = 2 * (code == 0) + (code == 2);
        }
}

SK_INLINE uint64_t sk_word(const uint8_t *x) {
    uint64_t word;
    memcpy(&word, x, 8);
#if defined(__BYTE_ORDER__) && __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__
    word = __builtin_bswap64(word);
#endif
    return word;
}

SK_INLINE int sk_ones(uint64_t x) {
#if SK_LANES > 1
    return __builtin_popcountll(x);
#else
    x -= x >> 1 & SK_LOW_BITS;
    x = (x & UINT64_C(0x3333333333333333)) + (x >> 2 & UINT64_C(0x3333333333333333));
    return (int)(((x + (x >> 4)) & UINT64_C(0x0f0f0f0f0f0f0f0f)) * UINT64_C(0x0101010101010101) >> 56);
#endif
}

SK_INLINE double sk_call(const uint8_t *x, ptrdiff_t i, int table, double fill) {
    return sk_decoded[table][x[i / 4]][i % 4] + fill * sk_decoded[SK_MISSING][x[i / 4]][i % 4];
}

/* One of the decodings with a line's own fill in it, which saves a long line a second look-up for each byte. */
#define SK_LONG_LINE 4096
SK_INLINE const double *sk_decode_with(int table, double fill, double *memory) {
    double *own = sk_align(memory);
    const double *values = sk_decoded[table][0], *missing = sk_decoded[SK_MISSING][0];
#pragma GCC unroll 4
    SK_EACH(i, 4 * 256) SK_AT(own + i) = SK_AT(values + i) + SK_SPLAT(fill) * SK_AT(missing + i);
    return own;
}

/* Where a decoding has the calls of byte c of a word. */
#define SK_ENTRY(values, word, c) ((values) + 4 * (ptrdiff_t)((word) >> 8 * (c) & 255))

SK_INLINE double sk_dot_loop(ptrdiff_t words, const uint8_t *x, const double *values, double fill, int fills,
                             const double *v) {
    const double *missing = sk_decoded[SK_MISSING][0];
    sk_vec sum[8], absent[4];
    for (int c = 0; c < 8; c++) sum[c] = absent[c % 4] = SK_SPLAT(0);
    for (const uint8_t *end = x + 8 * words; x < end; x += 8, v += 32) {
        uint64_t word = sk_word(x);
#pragma GCC unroll 8
        for (int c = 0; c < 8; c++) SK_EACH(lane, 4) {
            sk_vec part = SK_AT(v + 4 * c + lane);
            sum[c] += SK_AT(SK_ENTRY(values, word, c) + lane) * part;
            if (fills) absent[c % 4] += SK_AT(SK_ENTRY(missing, word, c) + lane) * part;
        }
    }
    for (int c = 0; c < 4; c++) sum[c] += sum[c + 4] + SK_SPLAT(fill) * absent[c];
    sum[0] += sum[1] + sum[2] + sum[3];
    return SK_SUM(sum[0]);
}

/* The line, decoded by one of the tables, times v. */
SK_LANE_KERNEL double sk_packed_dot(ptrdiff_t n, const uint8_t *x, int table, double fill, const double *v) {
    double memory[4 * 256 + 8], result;
    const double *values = sk_decoded[table][0];
    if (fill != 0 && n < SK_LONG_LINE) result = sk_dot_loop(n / 32, x, values, fill, 1, v);
    else result = sk_dot_loop(n / 32, x, fill != 0 ? sk_decode_with(table, fill, memory) : values, 0, 0, v);
    for (ptrdiff_t i = n / 32 * 32; i < n; i++) result += sk_call(x, i, table, fill) * v[i];
    return result;
}

SK_INLINE void sk_axpy_loop(ptrdiff_t words, double a, const uint8_t *x, const double *values, double fill, int fills,
                            const double *w, double *y) {
    const double *missing = sk_decoded[SK_MISSING][0];
    for (const uint8_t *end = x + 8 * words; x < end; x += 8, y += 32) {
        uint64_t word = sk_word(x);
#pragma GCC unroll 8
        for (int c = 0; c < 8; c++) SK_EACH(lane, 4) {
            sk_vec calls = SK_AT(SK_ENTRY(values, word, c) + lane);
            if (fills) calls += SK_SPLAT(fill) * SK_AT(SK_ENTRY(missing, word, c) + lane);
            if (w) calls *= SK_AT(w + 4 * c + lane);
            SK_AT(y + 4 * c + lane) += SK_SPLAT(a) * calls;
        }
        if (w) w += 32;
    }
}

/* y += a * w * line, where NULL weights are ones. */
SK_LANE_KERNEL void sk_packed_axpy(ptrdiff_t n, double a, const uint8_t *x, double fill, const double *w, double *y) {
    double memory[4 * 256 + 8];
    int fills = fill != 0 && n < SK_LONG_LINE;
    const double *values = fill != 0 && !fills ? sk_decode_with(SK_COPIES, fill, memory) : sk_decoded[SK_COPIES][0];
    if (w && fills) sk_axpy_loop(n / 32, a, x, values, fill, 1, w, y);
    else if (w) sk_axpy_loop(n / 32, a, x, values, 0, 0, w, y);
    else if (fills) sk_axpy_loop(n / 32, a, x, values, fill, 1, NULL, y);
    else sk_axpy_loop(n / 32, a, x, values, 0, 0, NULL, y);
    for (ptrdiff_t i = n / 32 * 32; i < n; i++) y[i] += a * sk_call(x, i, SK_COPIES, fill) * (w ? w[i] : 1);
}

/* How many calls have each code, among those whose low bit is set in `chosen`, which is padded to whole words. */
SK_KERNEL void sk_packed_count(ptrdiff_t bytes, const uint8_t *x, const uint8_t *chosen, double total, double *out) {
    int64_t low = 0, high = 0, both = 0;
    uint8_t last[8] = {0};
    memcpy(last, x + bytes / 8 * 8, bytes % 8);
    for (ptrdiff_t b = 0; b < bytes; b += 8) {
        uint64_t word = sk_word(b + 8 <= bytes ? x + b : last), mask = sk_word(chosen + b);
        low += sk_ones(word & mask), high += sk_ones(word >> 1 & mask), both += sk_ones(word & word >> 1 & mask);
    }
    out[0] = total - (low + high - both), out[1] = low - both, out[2] = high - both, out[3] = both;
}

/* Products with SK_WIDTH vectors need no multiplication. For each byte of a tile, every sum that its four calls can
   ask for is tabulated once; each line then adds one entry for each byte. */
typedef struct {
    double sums[SK_TILE][SK_SUMS][SK_WIDTH];
    double rows[65][SK_WIDTH]; /* for missing calls: the rows of a tile's two words interleaved, then zeros */
    double totals[][SK_WIDTH]; /* one for each line */
} sk_tables;

SK_INLINE void sk_tabulate(sk_tables *t, ptrdiff_t first, ptrdiff_t n, const double *V, ptrdiff_t k) {
    for (int b = 0; b < SK_TILE; b++) {
        double(*sums)[SK_WIDTH] = t->sums[b];
        SK_EACH(lane, SK_WIDTH) SK_AT(sums[0] + lane) = SK_SPLAT(0);
        for (int i = 4 * b, known = 1; known < SK_SUMS; i++, known *= 3) {
            double *row = t->rows[i % 32 * 2 + i / 32];
            for (int r = 0; r < SK_WIDTH; r++) row[r] = r < k && first + i < n ? V[r * n + first + i] : 0;
            SK_EACH(lane, SK_WIDTH) {
                sk_vec once = SK_AT(row + lane), twice = once + once;
                for (int s = 0; s < known; s++) {
                    sk_vec before = SK_AT(sums[s] + lane);
                    SK_AT(sums[known + s] + lane) = before + once;
                    SK_AT(sums[2 * known + s] + lane) = before + twice;
                }
            }
        }
    }
    memset(t->rows[64], 0, sizeof t->rows[64]);
}

/* Each byte's copies, with none for a missing call, as a number in base 3. */
SK_INLINE void sk_ternary(const uint8_t *x, uint8_t *places) {
    uint64_t words[SK_TILE / 8];
    memcpy(words, x, SK_TILE);
    SK_SIMD()
    for (int w = 0; w < SK_TILE / 8; w++) {
        const uint64_t pairs = UINT64_C(0x3333333333333333), nibbles = UINT64_C(0x0f0f0f0f0f0f0f0f);
        uint64_t some = ~words[w] & SK_LOW_BITS, copies = some + (some & ~words[w] >> 1);
        uint64_t two = copies - (copies >> 2 & pairs);
        words[w] = (two & nibbles) + 9 * (two >> 4 & nibbles);
    }
    memcpy(places, words, SK_TILE);
}

SK_INLINE void sk_add_sums(const sk_tables *t, const uint8_t *places, double *total) {
    enum { PARTS = SK_WIDTH / SK_LANES };
    const sk_vec *table = (const sk_vec *)t->sums;
    sk_vec sum[4][PARTS];
    for (int h = 0; h < PARTS; h++) {
        sum[0][h] = SK_AT(total + h * SK_LANES);
        sum[1][h] = sum[2][h] = sum[3][h] = SK_SPLAT(0);
    }
#pragma GCC unroll 1 /* unrolled further, GCC spills the addresses */
    for (int b = 0; b < SK_TILE; b += 8, table += 8 * SK_SUMS * PARTS)
        for (int c = 0; c < 8; c++) {
            const sk_vec *entry = table + (ptrdiff_t)places[b + c] * PARTS;
            for (int h = 0; h < PARTS; h++) sum[c % 4][h] += entry[c * SK_SUMS * PARTS + h];
        }
    for (int h = 0; h < PARTS; h++) SK_AT(total + h * SK_LANES) = (sum[0][h] + sum[1][h]) + (sum[2][h] + sum[3][h]);
}

SK_INLINE void sk_add_missing(const sk_tables *t, const uint8_t *x, double fill, double *total) {
    sk_vec sum[SK_WIDTH / SK_LANES];
    SK_EACH(lane, SK_WIDTH) sum[lane / SK_LANES] = SK_SPLAT(0);
    uint64_t even = sk_word(x), odd = sk_word(x + 8);
    uint64_t left = (even & ~even >> 1 & SK_LOW_BITS) | (odd << 1 & ~odd & ~SK_LOW_BITS);
    do /* two at a time, reading zeros once none is left, because a branch for each would be mispredicted */
        for (int twice = 0; twice < 2; twice++, left &= left - 1) {
            const double *row = t->rows[sk_ones(~left & (left - 1))];
            SK_EACH(lane, SK_WIDTH) sum[lane / SK_LANES] += SK_AT(row + lane);
        }
    while (left);
    SK_EACH(lane, SK_WIDTH) SK_AT(total + lane) += SK_SPLAT(fill) * sum[lane / SK_LANES];
}

/* t->totals[j, r] = x[j] . V[r] over the whole tiles from call `start` to call `stop`.
   V has shape (k, n), with k at most SK_WIDTH. */
SK_KERNEL void sk_packed_panel(ptrdiff_t n, ptrdiff_t start, ptrdiff_t stop, ptrdiff_t count, const uint8_t *const *x,
                               const double *fills, const double *V, ptrdiff_t k, sk_tables *t) {
    enum { GROUP = 8, AHEAD = 16 };
    ptrdiff_t bytes = (n + 3) / 4;
    memset(t->totals, 0, count * sizeof t->totals[0]);
    for (ptrdiff_t at = start / 4; 4 * at < stop; at += SK_TILE) {
        sk_tabulate(t, 4 * at, n, V, k);
        for (ptrdiff_t first = 0; first < count; first += GROUP) {
            uint8_t places[GROUP][SK_TILE], last[SK_TILE] = {0};
            int size = count - first < GROUP ? (int)(count - first) : GROUP;
            for (int c = 0; c < size; c++) {
                ptrdiff_t j = first + c;
                const uint8_t *tile = at + SK_TILE <= bytes ? x[j] + at : memcpy(last, x[j] + at, bytes - at);
                if (j + AHEAD < count) SK_PREFETCH((const void *)((uintptr_t)x[j + AHEAD] + at + SK_TILE - 1));
                sk_ternary(tile, places[c]);
                if (fills[j] != 0) sk_add_missing(t, tile, fills[j], t->totals[j]);
            }
            for (int c = 0; c < size; c++) sk_add_sums(t, places[c], t->totals[first + c]);
        }
    }
}

/* Counts of 0, 1 or 2 as calls. A missing one is -9, whose two lowest bits make 3. */
SK_KERNEL void sk_pack_counts(ptrdiff_t n, const int8_t *counts, uint8_t *restrict out) {
    for (ptrdiff_t b = 0; b < n / 4; b++) {
        const int8_t *four = counts + 4 * b;
        out[b] = (four[0] & 3) | (four[1] & 3) << 2 | (four[2] & 3) << 4 | (four[3] & 3) << 6;
    }
    if (n % 4) out[n / 4] = 0;
    for (ptrdiff_t i = n / 4 * 4; i < n; i++) out[n / 4] |= (counts[i] & 3) << 2 * (i % 4);
    for (ptrdiff_t b = 0; b < (n + 3) / 4; b++) out[b] = (~out[b] & 0xaa) | (~(out[b] ^ out[b] >> 1) & 0x55);
}

/* Bit planes hold a label for each haplotype, a sample's two side by side. Count those with this label, as calls. */
SK_KERNEL void sk_match_planes(ptrdiff_t bytes, const uint8_t *planes, int depth, int label, uint8_t *restrict out) {
    memset(out, 0, bytes);
    for (int d = 0; d < depth; d++) {
        uint8_t wanted = label >> d & 1 ? 0xff : 0;
        for (ptrdiff_t b = 0; b < bytes; b++) out[b] |= planes[d * bytes + b] ^ wanted;
    }
    for (ptrdiff_t b = 0; b < bytes; b++) out[b] = (out[b] & out[b] >> 1 & 0x55) | ((out[b] | out[b] << 1) & 0xaa);
}

#endif
