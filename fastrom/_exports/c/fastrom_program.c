/* Running a traced program: values with each node's partial derivatives, then products with its
 * Jacobian in either direction. */
#include "fastrom_internal.h"

enum { OP_LINEAR = 0, OP_WHERE = 1, OP_MUL = 4 };

typedef struct {
    double value, by_a, by_b;
} result;

static result of(double value, double by_a, double by_b) {
    result r = {value, by_a, by_b};
    return r;
}

/* A table is its length n, then n knots, then n values. */
static result look_up(const fastrom_program *p, double x, double offset) {
    if (!(offset >= 0 && offset < p->n_tables) || isnan(x)) return of(NAN, 0, 0);
    const double *knots = p->tables + (int)offset + 1;
    if (!(knots[-1] >= 1 && 2 * knots[-1] < p->n_tables - (int)offset)) return of(NAN, 0, 0);
    int n = (int)knots[-1], low = 0, high = n - 1;
    if (x < knots[low] || x >= knots[high]) return of(knots[n + (x < knots[low] ? 0 : high)], 0, 0);
    /* Where the knots are 0, 1, 2, ..., as for a spline's coefficients, no search is needed. */
    if (x >= 0 && x < n - 1 && knots[(int)x] <= x && x < knots[(int)x + 1]) {
        low = (int)x;
        high = low + 1;
    }
    while (high - low > 1) {
        int middle = (low + high) / 2;
        *(knots[middle] <= x ? &low : &high) = middle;
    }
    double slope = (knots[n + high] - knots[n + low]) / (knots[high] - knots[low]);
    return of(knots[n + low] + slope * (x - knots[low]), slope, 0);
}

static double table_value(const fastrom_program *p, double x, double offset) {
    return look_up(p, x, offset).value;
}

static double table_slope(const fastrom_program *p, double x, double offset) {
    return look_up(p, x, offset).by_a;
}

static result apply(const fastrom_program *p, int op, double a, double b) {
    double v;
    switch (op) {
#include "fastrom_operations.h" /* generated from the definitions that Python uses */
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
