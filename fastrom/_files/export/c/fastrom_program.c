/* Running a traced program: values with each node's partial derivatives, then products with its
 * Jacobian in either direction. */
#include "fastrom_internal.h"

enum {
    OP_LINEAR, OP_WHERE, OP_ADD, OP_SUB, OP_MUL, OP_DIV, OP_POW, OP_MAX, OP_MIN, OP_LESS,
    OP_AT_MOST, OP_EQUAL, OP_ATAN2, OP_HYPOT, OP_MOD, OP_INTERP, OP_ABS, OP_SIGN, OP_SQRT, OP_CBRT,
    OP_EXP, OP_EXPM1, OP_LOG, OP_LOG1P, OP_SIN, OP_COS, OP_TAN, OP_ASIN, OP_ACOS, OP_ATAN, OP_SINH,
    OP_COSH, OP_TANH, OP_ASINH, OP_ACOSH, OP_ATANH, OP_FLOOR, OP_RINT, OP_ERF, OP_ERFC
};

typedef struct {
    double value, by_a, by_b;
} result;

static result of(double value, double by_a, double by_b) {
    result r = {value, by_a, by_b};
    return r;
}

static double sign(double a) { return a > 0 ? 1 : a < 0 ? -1 : a; }

/* A table is its length n, then n knots, then n values. */
static result look_up(const fastrom_program *p, double x, double offset) {
    if (!(offset >= 0 && offset < p->n_tables) || isnan(x)) return of(NAN, 0, 0);
    const double *knots = p->tables + (int)offset + 1;
    if (!(knots[-1] >= 1 && 2 * knots[-1] < p->n_tables - (int)offset)) return of(NAN, 0, 0);
    int n = (int)knots[-1], low = 0, high = n - 1;
    if (x < knots[low] || x >= knots[high]) return of(knots[n + (x < knots[low] ? 0 : high)], 0, 0);
    while (high - low > 1) {
        int middle = (low + high) / 2;
        *(knots[middle] <= x ? &low : &high) = middle;
    }
    double slope = (knots[n + high] - knots[n + low]) / (knots[high] - knots[low]);
    return of(knots[n + low] + slope * (x - knots[low]), slope, 0);
}

/* At a kink, the mean of both sides. */
static result either(double a, double b, int takes_a) {
    double share = a == b ? 0.5 : takes_a;
    return of(takes_a || isnan(a) ? a : b, share, 1 - share);
}

static result apply(const fastrom_program *p, int op, double a, double b) {
    const double gauss = 1.1283791670955126; /* 2 / sqrt(pi) */
    double v;
    switch (op) {
    case OP_ADD: return of(a + b, 1, 1);
    case OP_SUB: return of(a - b, 1, -1);
    case OP_DIV: v = a / b; return of(v, 1 / b, -v / b);
    case OP_POW: v = pow(a, b); return of(v, b * (a != 0 ? v / a : pow(a, b - 1)), v * log(a));
    case OP_MAX: return either(a, b, a >= b);
    case OP_MIN: return either(a, b, a <= b);
    case OP_LESS: return of(a < b, 0, 0);
    case OP_AT_MOST: return of(a <= b, 0, 0);
    case OP_EQUAL: return of(a == b, 0, 0);
    case OP_ATAN2: v = a * a + b * b; return of(atan2(a, b), b / v, -a / v);
    case OP_HYPOT: v = hypot(a, b); return of(v, a / v, b / v);
    case OP_MOD: v = fmod(a, b); return of(v * b < 0 ? v + b : v, 1, -floor(a / b));
    case OP_INTERP: return look_up(p, a, b);
    case OP_ABS: return of(fabs(a), sign(a), 0);
    case OP_SIGN: return of(sign(a), 0, 0);
    case OP_SQRT: v = sqrt(a); return of(v, 0.5 / v, 0);
    case OP_CBRT: v = cbrt(a); return of(v, v / (3 * a), 0);
    case OP_EXP: v = exp(a); return of(v, v, 0);
    case OP_EXPM1: v = expm1(a); return of(v, v + 1, 0);
    case OP_LOG: return of(log(a), 1 / a, 0);
    case OP_LOG1P: return of(log1p(a), 1 / (1 + a), 0);
    case OP_SIN: return of(sin(a), cos(a), 0);
    case OP_COS: return of(cos(a), -sin(a), 0);
    case OP_TAN: v = tan(a); return of(v, 1 + v * v, 0);
    case OP_ASIN: return of(asin(a), 1 / sqrt(1 - a * a), 0);
    case OP_ACOS: return of(acos(a), -1 / sqrt(1 - a * a), 0);
    case OP_ATAN: return of(atan(a), 1 / (1 + a * a), 0);
    case OP_SINH: return of(sinh(a), cosh(a), 0);
    case OP_COSH: return of(cosh(a), sinh(a), 0);
    case OP_TANH: v = tanh(a); return of(v, 1 - v * v, 0);
    case OP_ASINH: return of(asinh(a), 1 / sqrt(a * a + 1), 0);
    case OP_ACOSH: return of(acosh(a), 1 / sqrt(a * a - 1), 0);
    case OP_ATANH: return of(atanh(a), 1 / (1 - a * a), 0);
    case OP_FLOOR: return of(floor(a), 0, 0);
    case OP_RINT: return of(rint(a), 0, 0);
    case OP_ERF: return of(erf(a), gauss * exp(-a * a), 0);
    case OP_ERFC: return of(erfc(a), -gauss * exp(-a * a), 0);
    default: return of(NAN, 0, 0);
    }
}

/* A branch that is not taken may be undefined. */
static double or_zero(double slope) { return isfinite(slope) ? slope : 0; }

void fastrom_run(machine *m, const fastrom_program *p, const double *mu, double t,
                 const double *inputs, const double *x, double *out, int with_slopes) {
    double *values = m->values, *slopes = m->slopes;
    double *results = values + first_state(p) + p->n_states;
    const uint32_t *operands = p->operands, *indptr = p->indptr;
    const double *weights = p->weights;
    int node = m->prepared == p ? p->n_fixed : 0;
    if (m->prepared != p && slopes) copy(slopes, weights, (int)indptr[p->n_nodes]);
    m->prepared = p;
    values[0] = 1;
    values[1] = t;
    copy(values + 2, mu, p->n_parameters);
    copy(values + 2 + p->n_parameters, inputs, p->n_inputs);
    copy(values + first_state(p), x, p->n_states);
    for (; node < p->n_nodes; node++) {
        uint32_t first = indptr[node], after = indptr[node + 1];
        int op = p->ops[node];
        if (op == OP_LINEAR) {
            double total = 0;
            for (uint32_t k = first; k < after; k++) total += weights[k] * values[operands[k]];
            results[node] = total;
            continue;
        }
        double a = values[operands[first]], b = values[operands[after - 1]];
        result r = op == OP_MUL     ? of(a * b, b, a)
                   : op == OP_WHERE ? of(a != 0 ? values[operands[first + 1]] : b, 0, a == 0)
                                    : apply(p, op, a, b);
        results[node] = r.value;
        if (with_slopes) {
            if (op == OP_WHERE) slopes[first + 1] = a != 0;
            slopes[after - 1] = or_zero(r.by_b);
            slopes[first] = or_zero(r.by_a); /* With one operand, this is the same place. */
        }
    }
    for (int i = 0; i < p->n_outputs; i++) out[i] = values[p->outputs[i]];
}

/* out[j] = Jacobian * directions[j], at the last run. */
void fastrom_push(machine *m, const double *directions, int count, double *out) {
    const fastrom_program *p = m->prepared;
    double *tangents = m->tangents, *seeds = tangents + LANES * first_state(p);
    double *results = seeds + LANES * p->n_states;
    clear(tangents, LANES * first_state(p));
    clear(results, LANES * p->n_fixed);
    for (int done = 0; done < count; done += LANES) {
        int lanes = count - done < LANES ? count - done : LANES;
        for (int lane = 0; lane < LANES; lane++) {
            const double *direction = directions + (done + (lane < lanes ? lane : 0)) * p->n_states;
            for (int i = 0; i < p->n_states; i++) seeds[LANES * i + lane] = direction[i];
        }
        for (int node = p->n_fixed; node < p->n_nodes; node++) {
            double sums[LANES] = {0};
            for (size_t k = p->indptr[node], after = p->indptr[node + 1]; k < after; k++) {
                const double *from = tangents + LANES * (size_t)p->operands[k];
                for (int lane = 0; lane < LANES; lane++) sums[lane] += m->slopes[k] * from[lane];
            }
            memcpy(results + LANES * node, sums, sizeof sums);
        }
        for (int lane = 0; lane < lanes; lane++)
            for (int i = 0; i < p->n_outputs; i++)
                out[(done + lane) * p->n_outputs + i] = tangents[LANES * p->outputs[i] + lane];
    }
}

/* out = transposed Jacobian * left */
void fastrom_pull(machine *m, const double *left, double *out) {
    const fastrom_program *p = m->prepared;
    double *shares = m->tangents, *of_nodes = shares + first_state(p) + p->n_states;
    clear(shares, n_slots(p));
    for (int i = 0; i < p->n_outputs; i++) shares[p->outputs[i]] += left[i];
    for (int node = p->n_nodes - 1; node >= p->n_fixed; node--) {
        double share = of_nodes[node];
        for (size_t k = p->indptr[node], after = p->indptr[node + 1]; k < after; k++)
            shares[p->operands[k]] += share * m->slopes[k];
    }
    copy(out, shares + first_state(p), p->n_states);
}
