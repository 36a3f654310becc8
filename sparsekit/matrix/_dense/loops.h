/* Included once for each storage type T. `x` lists `count` contiguous lines (columns or rows) of length n.
   Lines that are read together lie far apart in the list, which gives the processor several long streams to fetch. */

/* out[j] = x[j] . v */
SK_LANE_KERNEL void SK_NAME(dots, T)(ptrdiff_t n, ptrdiff_t count, const T *const *x, const double *v, double *out) {
    for (ptrdiff_t j = 0, apart = (count + 3) / 4; j < apart; j++) {
        const T *line[4], *next[4];
        sk_vec even[4], odd[4];
        for (int c = 0; c < 4; c++) {
            line[c] = x[SK_MIN(j + c * apart, count - 1)];
            next[c] = x[SK_MIN(j + c * apart + 1, count - 1)];
            even[c] = odd[c] = SK_SPLAT(0);
        }
        ptrdiff_t i = 0;
        for (; i + 2 * SK_LANES <= n; i += 2 * SK_LANES)
            for (int c = 0; c < 4; c++) {
                SK_PREFETCH(next[c] + i);
                even[c] += SK_LOAD(line[c] + i) * SK_AT(v + i);
                odd[c] += SK_LOAD(line[c] + i + SK_LANES) * SK_AT(v + i + SK_LANES);
            }
        double sum[4];
        for (int c = 0; c < 4; c++) {
            even[c] += odd[c];
            sum[c] = SK_SUM(even[c]);
        }
        for (; i < n; i++)
            for (int c = 0; c < 4; c++) sum[c] += line[c][i] * v[i];
        for (int c = 0; c < 4 && j + c * apart < count; c++) out[j + c * apart] = sum[c];
    }
}

/* out[j, :k] = x[j] . panel[:, :k] over n rows from `from`, added to the earlier rows' share if there are any.
   The panel has SK_PANEL entries in each row, and the rows of out are `stride` apart. */
SK_LANE_KERNEL void SK_NAME(panel_dots, T)(ptrdiff_t from, ptrdiff_t n, ptrdiff_t count, const T *const *x,
                                           const double *panel, ptrdiff_t k, double *out, ptrdiff_t stride) {
    panel += from * SK_PANEL;
    for (ptrdiff_t j = 0, apart = (count + 5) / 6; j < apart; j++) {
        const T *line[6], *next[6];
        sk_vec sum[6][2];
        for (int c = 0; c < 6; c++) {
            line[c] = x[SK_MIN(j + c * apart, count - 1)] + from;
            next[c] = x[SK_MIN(j + c * apart + 1, count - 1)] + from;
            sum[c][0] = sum[c][1] = SK_SPLAT(0);
        }
        ptrdiff_t i = 0;
        for (; sizeof(T) == 8 && i + 8 <= n; i += 8) {
            for (int c = 0; c < 6; c++) SK_PREFETCH(next[c] + i);
            for (int row = 0; row < 8; row++) SK_PANEL_ROW(line[c][i + row], i + row)
        }
        for (; sizeof(T) == 4 && i + 32 <= n; i += 32) { /* widening entries one by one would cost more than the rest */
            double wide[6][32];
            for (int c = 0; c < 6; c++) {
                SK_PREFETCH(next[c] + i);
                SK_PREFETCH(next[c] + i + 16);
                for (int row = 0; row < 32; row += SK_LANES) SK_AT(wide[c] + row) = SK_LOAD(line[c] + i + row);
            }
            for (int row = 0; row < 32; row++) SK_PANEL_ROW(wide[c][row], i + row)
        }
        for (; i < n; i++) SK_PANEL_ROW(line[c][i], i)
        double tile[6][SK_PANEL];
        for (int c = 0; c < 6; c++) SK_AT(tile[c]) = sum[c][0], SK_AT(tile[c] + SK_LANES) = sum[c][1];
        for (int c = 0; c < 6 && j + c * apart < count; c++) {
            double *row = out + (j + c * apart) * stride;
            if (!from && k == SK_PANEL) memcpy(row, tile[c], sizeof tile[c]);
            else
                for (int r = 0; r < SK_PANEL; r++)
                    if (r < k) row[r] = tile[c][r] + (from ? row[r] : 0);
        }
    }
}

/* out[r, :] += sum_j a[j, r] x[j][from : from + n], for r < k. Rows of a and out are the two strides apart. */
SK_LANE_KERNEL void SK_NAME(combine, T)(ptrdiff_t from, ptrdiff_t n, ptrdiff_t count, const T *const *x, const double *a,
                                        ptrdiff_t a_stride, ptrdiff_t k, double *out, ptrdiff_t out_stride) {
    for (ptrdiff_t j = 0, apart = (count + 3) / 4; j < apart; j++) {
        const T *line[4], *next[4];
        for (int c = 0; c < 4; c++) {
            line[c] = x[SK_MIN(j + c * apart, count - 1)] + from;
            next[c] = x[SK_MIN(j + c * apart + 1, count - 1)] + from;
        }
        for (ptrdiff_t r = 0; r < k; r += 2) {
            int pair = r + 1 < k;
            double *y = out + r * out_stride, *z = y + pair * out_stride, s[4], t[4];
            for (int c = 0; c < 4; c++) {
                s[c] = j + c * apart < count ? a[(j + c * apart) * a_stride + r] : 0;
                t[c] = j + c * apart < count ? a[(j + c * apart) * a_stride + r + pair] : 0;
            }
            ptrdiff_t i = 0;
            for (; i + 2 * SK_LANES <= n; i += 2 * SK_LANES) {
                if (r == 0)
                    for (int c = 0; c < 4; c++) SK_PREFETCH(next[c] + i);
                for (ptrdiff_t at = i; at < i + 2 * SK_LANES; at += SK_LANES) {
                    sk_vec e[4];
                    for (int c = 0; c < 4; c++) e[c] = SK_LOAD(line[c] + at);
                    SK_AT(y + at) = SK_AT(y + at) + e[0] * s[0] + e[1] * s[1] + e[2] * s[2] + e[3] * s[3];
                    if (pair) SK_AT(z + at) = SK_AT(z + at) + e[0] * t[0] + e[1] * t[1] + e[2] * t[2] + e[3] * t[3];
                }
            }
            for (; i < n; i++)
                for (int c = 0; c < 4; c++) {
                    y[i] += line[c][i] * s[c];
                    if (pair) z[i] += line[c][i] * t[c];
                }
        }
    }
}

/* The same as `combine`, for many r: a tile of out stays in registers while a few lines are added to it. */
SK_LANE_KERNEL void SK_NAME(panel_combine, T)(ptrdiff_t from, ptrdiff_t n, ptrdiff_t count, const T *const *x,
                                              const double *a, ptrdiff_t k, double *out, ptrdiff_t out_stride) {
    ptrdiff_t whole = n - n % (3 * SK_LANES), groups = k - k % 4;
    for (ptrdiff_t j = 0; j < count; j += 8) {
        ptrdiff_t last = SK_MIN(j + 8, count);
        for (ptrdiff_t i = 0; i < whole; i += 3 * SK_LANES)
            for (ptrdiff_t r = 0; r < groups; r += 4) {
                sk_vec sum[4][3];
                for (int s = 0; s < 4; s++)
                    for (int h = 0; h < 3; h++) sum[s][h] = SK_AT(out + (r + s) * out_stride + i + h * SK_LANES);
                for (ptrdiff_t c = j; c < last; c++) {
                    const T *line = x[c] + from + i;
                    SK_PREFETCH((const void *)((uintptr_t)line + 384 + 16 * (r & 4)));
                    sk_vec e[3] = {SK_LOAD(line), SK_LOAD(line + SK_LANES), SK_LOAD(line + 2 * SK_LANES)};
                    for (int s = 0; s < 4; s++)
                        for (int h = 0; h < 3; h++) sum[s][h] += a[c * k + r + s] * e[h];
                }
                for (int s = 0; s < 4; s++)
                    for (int h = 0; h < 3; h++) SK_AT(out + (r + s) * out_stride + i + h * SK_LANES) = sum[s][h];
            }
        if (groups < k)
            SK_NAME(combine, T)(from, whole, last - j, x + j, a + j * k + groups, k, k - groups,
                                out + groups * out_stride, out_stride);
    }
    if (whole < n) SK_NAME(combine, T)(from + whole, n - whole, count, x, a, k, k, out + whole, out_stride);
}

/* sums = weighted sums of x - origin and of its square, down one column. */
SK_LANE_KERNEL void SK_NAME(column_moments, T)(ptrdiff_t n, const T *x, const double *w, double origin, double *sums) {
    sk_vec first[2] = {SK_SPLAT(0), SK_SPLAT(0)}, second[2] = {SK_SPLAT(0), SK_SPLAT(0)};
    ptrdiff_t i = 0;
    for (; i + 2 * SK_LANES <= n; i += 2 * SK_LANES) {
        SK_PREFETCH((const void *)((uintptr_t)(x + i) + 2048));
        for (int h = 0; h < 2; h++) {
            sk_vec d = SK_LOAD(x + i + h * SK_LANES) - origin, wd = d * SK_AT(w + i + h * SK_LANES);
            first[h] += wd, second[h] += wd * d;
        }
    }
    first[0] += first[1], second[0] += second[1];
    sums[0] = SK_SUM(first[0]), sums[1] = SK_SUM(second[0]);
    for (; i < n; i++) {
        double d = x[i] - origin;
        sums[0] += w[i] * d, sums[1] += w[i] * d * d;
    }
}

/* One row's share of the same sums, for n columns. */
SK_KERNEL void SK_NAME(row_moments, T)(ptrdiff_t n, const T *x, double w, const double *origin, double *first,
                                       double *second) {
    SK_SIMD()
    for (ptrdiff_t j = 0; j < n; j++) {
        double d = x[j] - origin[j];
        first[j] += w * d, second[j] += w * d * d;
    }
}
