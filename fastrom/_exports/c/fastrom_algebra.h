/* Vectors and small matrices. Dense matrices are stored row after row. */
#ifndef FASTROM_ALGEBRA_H
#define FASTROM_ALGEBRA_H

#include <math.h>
#include <string.h>

#include "fastrom_data.h"

/* The inner product of a and b. Eight separate sums let the compiler vectorise it. */
static inline double dot(const double *a, const double *b, int n) {
    double sums[8] = {0};
    double total = 0;
    int i = 0;
    for (; i + 8 <= n; i += 8) {
        for (int k = 0; k < 8; k++) {
            sums[k] += a[i + k] * b[i + k];
        }
    }
    for (; i < n; i++) {
        total += a[i] * b[i];
    }
    for (int k = 0; k < 8; k++) {
        total += sums[k];
    }
    return total;
}

/* y += a x. If a is 0, x is not read. */
static inline void add_scaled(double a, const double *restrict x, double *restrict y, int n) {
    if (a == 0) {
        return;
    }
    for (int i = 0; i < n; i++) {
        y[i] += a * x[i];
    }
}

/* to = from. They may overlap, and may be NULL if n is 0. */
static inline void copy(double *to, const double *from, int n) {
    if (n > 0) {
        memmove(to, from, (size_t)n * sizeof *to);
    }
}

/* x = 0 */
static inline void clear(double *x, int n) {
    memset(x, 0, (size_t)n * sizeof *x);
}

/* out = A x */
static inline void multiply(const fastrom_matrix *a, int n_rows, const double *x, double *out) {
    if (!a->values) {
        copy(out, x, n_rows);
    } else if (!a->indptr) {
        for (int i = 0; i < n_rows; i++) {
            out[i] = a->values[i] * x[i];
        }
    } else {
        for (int i = 0; i < n_rows; i++) {
            out[i] = 0;
            for (uint32_t k = a->indptr[i]; k < a->indptr[i + 1]; k++) {
                out[i] += a->values[k] * x[a->indices[k]];
            }
        }
    }
}

/* out += A^T x, where A is the identity or has `indptr`. */
static inline void add_transposed(const fastrom_matrix *a, int n_rows, const double *x,
                                  double *out) {
    if (!a->values) {
        add_scaled(1, x, out, n_rows);
        return;
    }
    for (int i = 0; i < n_rows; i++) {
        for (uint32_t k = a->indptr[i]; k < a->indptr[i + 1]; k++) {
            out[a->indices[k]] += a->values[k] * x[i];
        }
    }
}

/* Exchange two rows, which may be the same, and scale the one that ends up in `upper`. */
static inline void raise_pivot_row(double *upper, double *lower, int n, double factor) {
    for (int j = 0; j < n; j++) {
        double entry = lower[j];
        lower[j] = upper[j];
        upper[j] = entry * factor;
    }
}

/* B = A^-1 B, by Gauss-Jordan elimination with pivoting. A, [n][n], is overwritten, and B is
 * [n][n_columns]. Returns 0 if A is singular. */
static inline int solve_dense(double *a, int n, double *b, int n_columns) {
    for (int k = 0; k < n; k++) {
        int pivot = k;
        for (int i = k + 1; i < n; i++) {
            if (fabs(a[i * n + k]) > fabs(a[pivot * n + k])) {
                pivot = i;
            }
        }
        double factor = 1 / a[pivot * n + k];
        if (!isfinite(factor)) {
            return 0;
        }
        raise_pivot_row(a + k * n, a + pivot * n, n, factor);
        raise_pivot_row(b + k * n_columns, b + pivot * n_columns, n_columns, factor);
        for (int i = 0; i < n; i++) {
            if (i != k) {
                double multiplier = -a[i * n + k];
                add_scaled(multiplier, a + k * n, a + i * n, n);
                add_scaled(multiplier, b + k * n_columns, b + i * n_columns, n_columns);
            }
        }
    }
    return 1;
}

/* inverse = A^-1, where both are [n][n]. A is overwritten. Returns 0 if it is singular. */
static inline int invert(double *a, int n, double *inverse) {
    clear(inverse, n * n);
    for (int i = 0; i < n; i++) {
        inverse[i * n + i] = 1;
    }
    return solve_dense(a, n, inverse, n);
}

#endif
