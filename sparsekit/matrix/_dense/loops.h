/* Products and moments of dense columns of the type T, with sums in double. kernels.h includes this once for each T.

   `x` lists the addresses of `count` contiguous columns. Each kernel takes a few of them together, so that the other
   operand is loaded once for all. Those lie `apart` places from each other in the list, which gives the processor
   several long streams to fetch, and each stream's next column is prefetched meanwhile. Where the list runs out, its
   last column stands in and is given no effect. */

/* Set out[j] = x[j] . v, for columns of length n. */
SK_LANE_KERNEL void SK_NAME(dots, T)(ptrdiff_t n, ptrdiff_t count, const T *const *x, const double *v, double *out) {
    ptrdiff_t apart = (count + SK_STREAMS - 1) / SK_STREAMS;
    for (ptrdiff_t j = 0; j < apart; j++) {
        const T *column[SK_STREAMS], *next[SK_STREAMS];
        sk_vec even[SK_STREAMS], odd[SK_STREAMS];
        for (int c = 0; c < SK_STREAMS; c++) {
            column[c] = x[SK_MIN(j + c * apart, count - 1)];
            next[c] = x[SK_MIN(j + c * apart + 1, count - 1)];
            even[c] = odd[c] = SK_SPLAT(0);
        }
        ptrdiff_t i = 0;
        for (; i + 2 * SK_LANES <= n; i += 2 * SK_LANES)
            for (int c = 0; c < SK_STREAMS; c++) {
                SK_PREFETCH(next[c] + i);
                even[c] += SK_LOAD(column[c] + i) * SK_AT(v + i);
                odd[c] += SK_LOAD(column[c] + i + SK_LANES) * SK_AT(v + i + SK_LANES);
            }
        double sum[SK_STREAMS];
        for (int c = 0; c < SK_STREAMS; c++) {
            even[c] += odd[c];
            sum[c] = SK_SUM(even[c]);
        }
        for (; i < n; i++)
            for (int c = 0; c < SK_STREAMS; c++) sum[c] += column[c][i] * v[i];
        for (int c = 0; c < SK_STREAMS && j + c * apart < count; c++) out[j + c * apart] = sum[c];
    }
}

/* Set out[j, :k] = x[j] . panel[:, :k] over the n rows that start at `from`. Unless that is row 0, add it to what the
   earlier rows gave. The panel has SK_PANEL entries in each row, and the rows of out are `stride` apart. */
SK_LANE_KERNEL void SK_NAME(panel_dots, T)(ptrdiff_t from, ptrdiff_t n, ptrdiff_t count, const T *const *x,
                                           const double *panel, ptrdiff_t k, double *out, ptrdiff_t stride) {
    enum { CACHE_LINE = 64 / sizeof(T), WIDENED = 32 }; /* both count entries */
    panel += from * SK_PANEL;
    ptrdiff_t apart = (count + SK_PANEL_STREAMS - 1) / SK_PANEL_STREAMS;
    for (ptrdiff_t j = 0; j < apart; j++) {
        const T *column[SK_PANEL_STREAMS], *next[SK_PANEL_STREAMS];
        sk_vec sum[SK_PANEL_STREAMS][2];
        for (int c = 0; c < SK_PANEL_STREAMS; c++) {
            column[c] = x[SK_MIN(j + c * apart, count - 1)] + from;
            next[c] = x[SK_MIN(j + c * apart + 1, count - 1)] + from;
            sum[c][0] = sum[c][1] = SK_SPLAT(0);
        }
        ptrdiff_t i = 0;
        if (sizeof(T) == sizeof(double)) {
            for (; i + CACHE_LINE <= n; i += CACHE_LINE) {
                for (int c = 0; c < SK_PANEL_STREAMS; c++) SK_PREFETCH(next[c] + i);
                for (int row = 0; row < CACHE_LINE; row++) SK_PANEL_ROW(column[c][i + row], i + row)
            }
        } else { /* widening floats one by one would cost more than all the rest */
            for (; i + WIDENED <= n; i += WIDENED) {
                double wide[SK_PANEL_STREAMS][WIDENED];
                for (int c = 0; c < SK_PANEL_STREAMS; c++) {
                    SK_PREFETCH(next[c] + i);
                    SK_PREFETCH(next[c] + i + CACHE_LINE);
                    for (int row = 0; row < WIDENED; row += SK_LANES)
                        SK_AT(wide[c] + row) = SK_LOAD(column[c] + i + row);
                }
                for (int row = 0; row < WIDENED; row++) SK_PANEL_ROW(wide[c][row], i + row)
            }
        }
        for (; i < n; i++) SK_PANEL_ROW(column[c][i], i)

        double tile[SK_PANEL_STREAMS][SK_PANEL];
        for (int c = 0; c < SK_PANEL_STREAMS; c++) {
            SK_AT(tile[c]) = sum[c][0];
            SK_AT(tile[c] + SK_LANES) = sum[c][1];
        }
        for (int c = 0; c < SK_PANEL_STREAMS && j + c * apart < count; c++) {
            double *row = out + (j + c * apart) * stride;
            if (from == 0 && k == SK_PANEL) {
                memcpy(row, tile[c], sizeof tile[c]);
            } else {
                for (int r = 0; r < SK_PANEL; r++)
                    if (r < k) row[r] = tile[c][r] + (from ? row[r] : 0);
            }
        }
    }
}

/* Add sum_j a[j, r] * x[j][from : from + n] to out[r, :n], for each r < k. The rows of a and of out are the two strides
   apart. Two results, y and z, share each reading of the columns. */
SK_LANE_KERNEL void SK_NAME(combine, T)(ptrdiff_t from, ptrdiff_t n, ptrdiff_t count, const T *const *x,
                                        const double *a, ptrdiff_t a_stride, ptrdiff_t k, double *out,
                                        ptrdiff_t out_stride) {
    ptrdiff_t apart = (count + SK_STREAMS - 1) / SK_STREAMS;
    for (ptrdiff_t j = 0; j < apart; j++) {
        const T *column[SK_STREAMS], *next[SK_STREAMS];
        for (int c = 0; c < SK_STREAMS; c++) {
            column[c] = x[SK_MIN(j + c * apart, count - 1)] + from;
            next[c] = x[SK_MIN(j + c * apart + 1, count - 1)] + from;
        }
        for (ptrdiff_t r = 0; r < k; r += 2) {
            int has_z = r + 1 < k; /* if not, z and its amounts repeat y's, and are not used */
            double *y = out + r * out_stride;
            double *z = y + has_z * out_stride;
            double s[SK_STREAMS], t[SK_STREAMS]; /* the amounts for y and for z */
            for (int c = 0; c < SK_STREAMS; c++) {
                s[c] = j + c * apart < count ? a[(j + c * apart) * a_stride + r] : 0;
                t[c] = j + c * apart < count ? a[(j + c * apart) * a_stride + r + has_z] : 0;
            }
            ptrdiff_t i = 0;
            for (; i + 2 * SK_LANES <= n; i += 2 * SK_LANES) {
                if (r == 0)
                    for (int c = 0; c < SK_STREAMS; c++) SK_PREFETCH(next[c] + i);
                for (ptrdiff_t at = i; at < i + 2 * SK_LANES; at += SK_LANES) {
                    sk_vec e[SK_STREAMS];
                    for (int c = 0; c < SK_STREAMS; c++) e[c] = SK_LOAD(column[c] + at);
                    SK_AT(y + at) = SK_AT(y + at) + e[0] * s[0] + e[1] * s[1] + e[2] * s[2] + e[3] * s[3];
                    if (has_z) SK_AT(z + at) = SK_AT(z + at) + e[0] * t[0] + e[1] * t[1] + e[2] * t[2] + e[3] * t[3];
                }
            }
            for (; i < n; i++)
                for (int c = 0; c < SK_STREAMS; c++) {
                    y[i] += column[c][i] * s[c];
                    if (has_z) z[i] += column[c][i] * t[c];
                }
        }
    }
}

/* Do what `combine` does, for many results. A tile of out, SK_TILE_RESULTS by SK_TILE_VECTORS vectors, stays in
   registers while a few neighbouring columns are added to it. The rows and results left over go to `combine`. */
SK_LANE_KERNEL void SK_NAME(panel_combine, T)(ptrdiff_t from, ptrdiff_t n, ptrdiff_t count, const T *const *x,
                                              const double *a, ptrdiff_t k, double *out, ptrdiff_t out_stride) {
    enum { COLUMNS = 8, AHEAD_BYTES = 384 }; /* chosen by hand */
    ptrdiff_t tiled_rows = n - n % (SK_TILE_VECTORS * SK_LANES);
    ptrdiff_t tiled_results = k - k % SK_TILE_RESULTS;
    for (ptrdiff_t j = 0; j < count; j += COLUMNS) {
        ptrdiff_t last = SK_MIN(j + COLUMNS, count);
        for (ptrdiff_t i = 0; i < tiled_rows; i += SK_TILE_VECTORS * SK_LANES)
            for (ptrdiff_t r = 0; r < tiled_results; r += SK_TILE_RESULTS) {
                sk_vec sum[SK_TILE_RESULTS][SK_TILE_VECTORS];
                for (int s = 0; s < SK_TILE_RESULTS; s++)
                    for (int h = 0; h < SK_TILE_VECTORS; h++)
                        sum[s][h] = SK_AT(out + (r + s) * out_stride + i + h * SK_LANES);
                for (ptrdiff_t c = j; c < last; c++) {
                    const T *column = x[c] + from + i;
                    /* Every second tile of results asks for the cache line after that of the one before. */
                    SK_PREFETCH((const void *)((uintptr_t)column + AHEAD_BYTES + 16 * (r & SK_TILE_RESULTS)));
                    sk_vec e[] = {SK_LOAD(column), SK_LOAD(column + SK_LANES), SK_LOAD(column + 2 * SK_LANES)};
                    for (int s = 0; s < SK_TILE_RESULTS; s++)
                        for (int h = 0; h < SK_TILE_VECTORS; h++) sum[s][h] += a[c * k + r + s] * e[h];
                }
                for (int s = 0; s < SK_TILE_RESULTS; s++)
                    for (int h = 0; h < SK_TILE_VECTORS; h++)
                        SK_AT(out + (r + s) * out_stride + i + h * SK_LANES) = sum[s][h];
            }
        if (tiled_results < k)
            SK_NAME(combine, T)(from, tiled_rows, last - j, x + j, a + j * k + tiled_results, k, k - tiled_results,
                                out + tiled_results * out_stride, out_stride);
    }
    if (tiled_rows < n)
        SK_NAME(combine, T)(from + tiled_rows, n - tiled_rows, count, x, a, k, k, out + tiled_rows, out_stride);
}

/* Set sums[0] and sums[1] to the weighted sums of x - origin and of its square, down one column. */
SK_LANE_KERNEL void SK_NAME(column_moments, T)(ptrdiff_t n, const T *x, const double *w, double origin, double *sums) {
    enum { AHEAD_BYTES = 2048 }; /* chosen by hand */
    sk_vec first[2] = {SK_SPLAT(0), SK_SPLAT(0)};
    sk_vec second[2] = {SK_SPLAT(0), SK_SPLAT(0)};
    ptrdiff_t i = 0;
    for (; i + 2 * SK_LANES <= n; i += 2 * SK_LANES) {
        SK_PREFETCH((const void *)((uintptr_t)(x + i) + AHEAD_BYTES));
        for (int h = 0; h < 2; h++) {
            sk_vec excess = SK_LOAD(x + i + h * SK_LANES) - origin;
            sk_vec weighted = excess * SK_AT(w + i + h * SK_LANES);
            first[h] += weighted;
            second[h] += weighted * excess;
        }
    }
    first[0] += first[1];
    second[0] += second[1];
    sums[0] = SK_SUM(first[0]);
    sums[1] = SK_SUM(second[0]);
    for (; i < n; i++) {
        double excess = x[i] - origin;
        sums[0] += w[i] * excess;
        sums[1] += w[i] * excess * excess;
    }
}

/* Add one row's share of the same two sums, for n columns. */
SK_KERNEL void SK_NAME(row_moments, T)(ptrdiff_t n, const T *x, double w, const double *origin, double *first,
                                       double *second) {
    SK_SIMD()
    for (ptrdiff_t j = 0; j < n; j++) {
        double excess = x[j] - origin[j];
        first[j] += w * excess;
        second[j] += w * excess * excess;
    }
}
