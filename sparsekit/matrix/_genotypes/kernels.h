/* Products with records of two-bit calls, and the packing of such records.

   A record has a call for each of n samples, four to a byte, with the first in the lowest bits. Bits past the n-th call
   may be anything. The code is PLINK's:

       0 (00)  two copies        1 (01)  missing, which stands for the record's `fill`
       2 (10)  one copy          3 (11)  no copies

   A *word* is 8 bytes of a record, or 32 calls, and a *tile* is two words. There are two ways to multiply. With one
   vector, each byte is looked up in a *decoding* that has its four calls as doubles. With several vectors, their sums
   are tabulated instead: see sk_tables. */
#ifndef SPARSEKIT_PACKED_KERNELS_H
#define SPARSEKIT_PACKED_KERNELS_H

#include "_core/simd.h"

#define SK_LOW_BITS UINT64_C(0x5555555555555555) /* the low bit of each call in a word */
#define SK_ALIGNMENT 64 /* bytes in a cache line, on which tables start */
#define SK_WORD_CALLS 32
#define SK_WIDTH 8 /* vectors that share one reading of the records */
#define SK_TILE 16 /* bytes of each record at a time; the most used of their sums fit the first-level cache */
#define SK_SUMS 81 /* the ways to weigh four rows by 0, 1 or 2 */
#define SK_EACH(lane, size) for (int lane = 0; lane < (size); lane += SK_LANES)

/* There are five decodings. Those from 0 to 3 tell whether each call has that code, and the last gives its copies. */
enum { SK_MISSING = 1, SK_COPIES = 4 };
typedef double sk_decoding[256][4];
static sk_decoding *sk_decoded;

static inline void *sk_align(void *memory) {
    return (void *)(((uintptr_t)memory + SK_ALIGNMENT - 1) & ~(uintptr_t)(SK_ALIGNMENT - 1));
}

/* Fill the decodings. Call it once, before any product. */
static inline void sk_prepare_decoding(void) {
    static char memory[(SK_COPIES + 1) * sizeof(sk_decoding) + SK_ALIGNMENT];
    sk_decoded = sk_align(memory);
    for (int byte = 0; byte < 256; byte++)
        for (int i = 0; i < 4; i++) {
            int code = byte >> 2 * i & 3;
            sk_decoded[code][byte][i] = 1;
            sk_decoded[SK_COPIES][byte][i] = 2 * (code == 0) + (code == 2);
        }
}

/* Read 8 bytes, with the first in the lowest bits on any processor. */
SK_INLINE uint64_t sk_word(const uint8_t *x) {
    uint64_t word;
    memcpy(&word, x, 8);
#if defined(__BYTE_ORDER__) && __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__
    word = __builtin_bswap64(word);
#endif
    return word;
}

/* Count the bits that are set. */
SK_INLINE int sk_ones(uint64_t x) {
#if SK_LANES > 1
    return __builtin_popcountll(x);
#else
    x -= x >> 1 & SK_LOW_BITS;
    x = (x & UINT64_C(0x3333333333333333)) + (x >> 2 & UINT64_C(0x3333333333333333));
    return (int)(((x + (x >> 4)) & UINT64_C(0x0f0f0f0f0f0f0f0f)) * UINT64_C(0x0101010101010101) >> 56);
#endif
}

/* Return the place of the lowest bit that is set, or 64 if there is none. */
SK_INLINE int sk_lowest_bit(uint64_t x) { return sk_ones(~x & (x - 1)); }

/* Return a bit for each missing call of a tile. Call i of its first word has bit 2 i, and of its second 2 i + 1. */
SK_INLINE uint64_t sk_missing_bits(const uint8_t *tile) {
    uint64_t even = sk_word(tile);
    uint64_t odd = sk_word(tile + 8);
    return (even & ~even >> 1 & SK_LOW_BITS) | (odd << 1 & ~odd & ~SK_LOW_BITS);
}

/* Return call i of a record, by one of the decodings. */
SK_INLINE double sk_call(const uint8_t *x, ptrdiff_t i, int table, double fill) {
    return sk_decoded[table][x[i / 4]][i % 4] + fill * sk_decoded[SK_MISSING][x[i / 4]][i % 4];
}

#define SK_LONG_RECORD 4096 /* calls that repay a decoding of their own; chosen by hand */

/* Make one of the decodings with a record's own fill in it, which saves a second look-up for each byte. */
SK_INLINE const double *sk_decode_with(int table, double fill, double *memory) {
    double *own = sk_align(memory);
    const double *values = sk_decoded[table][0];
    const double *missing = sk_decoded[SK_MISSING][0];
#pragma GCC unroll 4
    SK_EACH(i, 4 * 256) SK_AT(own + i) = SK_AT(values + i) + SK_SPLAT(fill) * SK_AT(missing + i);
    return own;
}

/* Point to where a decoding has the calls of byte c of a word. */
#define SK_ENTRY(values, word, c) ((values) + 4 * (ptrdiff_t)((word) >> 8 * (c) & 255))

/* Return the product of some whole words with v. Callers pass a constant for `adds_fill`, so each gets its own loop. */
SK_INLINE double sk_dot_loop(ptrdiff_t words, const uint8_t *x, const double *values, double fill, int adds_fill,
                             const double *v) {
    const double *missing = sk_decoded[SK_MISSING][0];
    sk_vec sum[8], absent[4];
    for (int c = 0; c < 8; c++) sum[c] = absent[c % 4] = SK_SPLAT(0);
    for (const uint8_t *end = x + 8 * words; x < end; x += 8, v += SK_WORD_CALLS) {
        uint64_t word = sk_word(x);
#pragma GCC unroll 8
        for (int c = 0; c < 8; c++) SK_EACH(lane, 4) {
            sk_vec part = SK_AT(v + 4 * c + lane);
            sum[c] += SK_AT(SK_ENTRY(values, word, c) + lane) * part;
            if (adds_fill) absent[c % 4] += SK_AT(SK_ENTRY(missing, word, c) + lane) * part;
        }
    }
    for (int c = 0; c < 4; c++) sum[c] += sum[c + 4] + SK_SPLAT(fill) * absent[c];
    sum[0] += sum[1] + sum[2] + sum[3];
    return SK_SUM(sum[0]);
}

/* Return the product of v with a record, which is read by one of the decodings. */
SK_LANE_KERNEL double sk_packed_dot(ptrdiff_t n, const uint8_t *x, int table, double fill, const double *v) {
    double memory[4 * 256 + 8], result;
    ptrdiff_t words = n / SK_WORD_CALLS;
    const double *values = sk_decoded[table][0];
    if (fill != 0 && n < SK_LONG_RECORD) {
        result = sk_dot_loop(words, x, values, fill, 1, v);
    } else {
        if (fill != 0) values = sk_decode_with(table, fill, memory);
        result = sk_dot_loop(words, x, values, 0, 0, v);
    }
    for (ptrdiff_t i = words * SK_WORD_CALLS; i < n; i++) result += sk_call(x, i, table, fill) * v[i];
    return result;
}

/* Add a * w * some whole words to y, in the manner of sk_dot_loop. */
SK_INLINE void sk_axpy_loop(ptrdiff_t words, double a, const uint8_t *x, const double *values, double fill,
                            int adds_fill, const double *w, double *y) {
    const double *missing = sk_decoded[SK_MISSING][0];
    for (const uint8_t *end = x + 8 * words; x < end; x += 8, y += SK_WORD_CALLS) {
        uint64_t word = sk_word(x);
#pragma GCC unroll 8
        for (int c = 0; c < 8; c++) SK_EACH(lane, 4) {
            sk_vec calls = SK_AT(SK_ENTRY(values, word, c) + lane);
            if (adds_fill) calls += SK_SPLAT(fill) * SK_AT(SK_ENTRY(missing, word, c) + lane);
            if (w) calls *= SK_AT(w + 4 * c + lane);
            SK_AT(y + 4 * c + lane) += SK_SPLAT(a) * calls;
        }
        if (w) w += SK_WORD_CALLS;
    }
}

/* Add a * w * record to y. NULL weights are ones. */
SK_LANE_KERNEL void sk_packed_axpy(ptrdiff_t n, double a, const uint8_t *x, double fill, const double *w, double *y) {
    double memory[4 * 256 + 8];
    ptrdiff_t words = n / SK_WORD_CALLS;
    int adds_fill = fill != 0 && n < SK_LONG_RECORD;
    const double *values = sk_decoded[SK_COPIES][0];
    if (fill != 0 && !adds_fill) values = sk_decode_with(SK_COPIES, fill, memory);
    if (w && adds_fill) sk_axpy_loop(words, a, x, values, fill, 1, w, y);
    else if (w) sk_axpy_loop(words, a, x, values, 0, 0, w, y);
    else if (adds_fill) sk_axpy_loop(words, a, x, values, fill, 1, NULL, y);
    else sk_axpy_loop(words, a, x, values, 0, 0, NULL, y);
    for (ptrdiff_t i = words * SK_WORD_CALLS; i < n; i++) y[i] += a * sk_call(x, i, SK_COPIES, fill) * (w ? w[i] : 1);
}

/* Count the calls with each code, among the `total` whose low bit is set in `chosen`. That is padded to whole words. */
SK_KERNEL void sk_packed_count(ptrdiff_t bytes, const uint8_t *x, const uint8_t *chosen, double total, double *out) {
    int64_t low = 0, high = 0, both = 0;
    uint8_t last[8] = {0};
    memcpy(last, x + bytes / 8 * 8, bytes % 8);
    for (ptrdiff_t b = 0; b < bytes; b += 8) {
        uint64_t word = sk_word(b + 8 <= bytes ? x + b : last);
        uint64_t mask = sk_word(chosen + b);
        low += sk_ones(word & mask);
        high += sk_ones(word >> 1 & mask);
        both += sk_ones(word & word >> 1 & mask);
    }
    out[0] = total - (low + high - both);
    out[1] = low - both;
    out[2] = high - both;
    out[3] = both;
}

/* Products with SK_WIDTH vectors need no multiplication. For each byte of a tile, every sum that its four calls can
   ask for is tabulated once; each record then adds one entry for each byte. */
typedef struct {
    double sums[SK_TILE][SK_SUMS][SK_WIDTH];
    double rows[4 * SK_TILE + 1][SK_WIDTH]; /* a tile's rows in the order of sk_missing_bits, and then zeros */
    double totals[][SK_WIDTH]; /* one for each record */
} sk_tables;

/* Tabulate the tile that starts at row `first` of V, which has shape (k, n). Each row triples the known sums. */
SK_INLINE void sk_tabulate(sk_tables *t, ptrdiff_t first, ptrdiff_t n, const double *V, ptrdiff_t k) {
    for (int b = 0; b < SK_TILE; b++) {
        double(*sums)[SK_WIDTH] = t->sums[b];
        SK_EACH(lane, SK_WIDTH) SK_AT(sums[0] + lane) = SK_SPLAT(0);
        for (int i = 4 * b, known = 1; known < SK_SUMS; i++, known *= 3) {
            double *row = t->rows[i % SK_WORD_CALLS * 2 + i / SK_WORD_CALLS];
            for (int r = 0; r < SK_WIDTH; r++) row[r] = r < k && first + i < n ? V[r * n + first + i] : 0;
            SK_EACH(lane, SK_WIDTH) {
                sk_vec once = SK_AT(row + lane);
                sk_vec twice = once + once;
                for (int s = 0; s < known; s++) {
                    sk_vec before = SK_AT(sums[s] + lane);
                    SK_AT(sums[known + s] + lane) = before + once;
                    SK_AT(sums[2 * known + s] + lane) = before + twice;
                }
            }
        }
    }
    memset(t->rows[4 * SK_TILE], 0, sizeof t->rows[0]);
}

/* Give each byte of a tile its place among the sums: its four calls' copies in base 3, with none if missing. */
SK_INLINE void sk_ternary(const uint8_t *x, uint8_t *places) {
    uint64_t words[SK_TILE / 8];
    memcpy(words, x, SK_TILE);
    SK_SIMD()
    for (int w = 0; w < SK_TILE / 8; w++) {
        const uint64_t pairs = UINT64_C(0x3333333333333333);
        const uint64_t nibbles = UINT64_C(0x0f0f0f0f0f0f0f0f);
        uint64_t some = ~words[w] & SK_LOW_BITS;          /* 1 for a call with any copies */
        uint64_t copies = some + (some & ~words[w] >> 1); /* 0, 1 or 2 in each call's two bits */
        uint64_t two = copies - (copies >> 2 & pairs);    /* each nibble a + 4 b becomes a + 3 b */
        words[w] = (two & nibbles) + 9 * (two >> 4 & nibbles);
    }
    memcpy(places, words, SK_TILE);
}

/* Add to a record's total the tabulated sum for each byte of its tile. */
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

/* Add to a record's total the fill times each row where its tile x has a missing call. */
SK_INLINE void sk_add_missing(const sk_tables *t, const uint8_t *x, double fill, double *total) {
    sk_vec sum[SK_WIDTH / SK_LANES];
    SK_EACH(lane, SK_WIDTH) sum[lane / SK_LANES] = SK_SPLAT(0);
    uint64_t left = sk_missing_bits(x);
    do /* two at a time, reading zeros once none is left, because a branch for each would be mispredicted */
        for (int twice = 0; twice < 2; twice++, left &= left - 1) {
            const double *row = t->rows[sk_lowest_bit(left)];
            SK_EACH(lane, SK_WIDTH) sum[lane / SK_LANES] += SK_AT(row + lane);
        }
    while (left);
    SK_EACH(lane, SK_WIDTH) SK_AT(total + lane) += SK_SPLAT(fill) * sum[lane / SK_LANES];
}

#define SK_GROUP 8          /* records whose places are found before any of their sums is added; chosen by hand */
#define SK_RECORDS_AHEAD 16 /* how early a record's tile is prefetched; chosen by hand */

/* Return a record's tile from byte `at`. If the record ends within it, it is copied to `padded`. */
SK_INLINE const uint8_t *sk_tile_of(const uint8_t *record, ptrdiff_t at, ptrdiff_t bytes, uint8_t *padded) {
    if (at + SK_TILE <= bytes) return record + at;
    return memcpy(padded, record + at, bytes - at);
}

/* Set t->totals[j, r] = x[j] . V[r] over the whole tiles from call `start` to call `stop`.
   V has shape (k, n), with k at most SK_WIDTH. */
SK_KERNEL void sk_packed_panel(ptrdiff_t n, ptrdiff_t start, ptrdiff_t stop, ptrdiff_t count, const uint8_t *const *x,
                               const double *fills, const double *V, ptrdiff_t k, sk_tables *t) {
    ptrdiff_t bytes = (n + 3) / 4;
    memset(t->totals, 0, count * sizeof t->totals[0]);
    for (ptrdiff_t at = start / 4; 4 * at < stop; at += SK_TILE) {
        sk_tabulate(t, 4 * at, n, V, k);
        for (ptrdiff_t first = 0; first < count; first += SK_GROUP) {
            uint8_t places[SK_GROUP][SK_TILE], padded[SK_TILE] = {0};
            int size = count - first < SK_GROUP ? (int)(count - first) : SK_GROUP;
            for (int c = 0; c < size; c++) {
                ptrdiff_t j = first + c;
                const uint8_t *tile = sk_tile_of(x[j], at, bytes, padded);
                if (j + SK_RECORDS_AHEAD < count)
                    SK_PREFETCH((const void *)((uintptr_t)x[j + SK_RECORDS_AHEAD] + at + SK_TILE - 1));
                sk_ternary(tile, places[c]);
                if (fills[j] != 0) sk_add_missing(t, tile, fills[j], t->totals[j]);
            }
            for (int c = 0; c < size; c++) sk_add_sums(t, places[c], t->totals[first + c]);
        }
    }
}

/* Pack counts of 0, 1 or 2 as calls. A missing one is -9, whose two lowest bits make 3. */
SK_KERNEL void sk_pack_counts(ptrdiff_t n, const int8_t *counts, uint8_t *restrict out) {
    for (ptrdiff_t b = 0; b < n / 4; b++) {
        const int8_t *four = counts + 4 * b;
        out[b] = (four[0] & 3) | (four[1] & 3) << 2 | (four[2] & 3) << 4 | (four[3] & 3) << 6;
    }
    if (n % 4) out[n / 4] = 0;
    for (ptrdiff_t i = n / 4 * 4; i < n; i++) out[n / 4] |= (counts[i] & 3) << 2 * (i % 4);
    /* Turn the counts 0, 1, 2 and 3 into the codes 3, 2, 0 and 1. */
    for (ptrdiff_t b = 0; b < (n + 3) / 4; b++) out[b] = (~out[b] & 0xaa) | (~(out[b] ^ out[b] >> 1) & 0x55);
}

/* Bit planes hold a label for each haplotype, a sample's two side by side. Count those with this label, as calls. */
SK_KERNEL void sk_match_planes(ptrdiff_t bytes, const uint8_t *planes, int depth, int label, uint8_t *restrict out) {
    memset(out, 0, bytes);
    for (int d = 0; d < depth; d++) {
        uint8_t wanted = label >> d & 1 ? 0xff : 0;
        for (ptrdiff_t b = 0; b < bytes; b++) out[b] |= planes[d * bytes + b] ^ wanted;
    }
    /* A bit is now set where a haplotype has another label. None, one and both of those give the codes 0, 2 and 3. */
    for (ptrdiff_t b = 0; b < bytes; b++) out[b] = (out[b] & out[b] >> 1 & 0x55) | ((out[b] | out[b] << 1) & 0xaa);
}

#endif
