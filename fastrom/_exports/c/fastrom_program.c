/* The interpreter of traced programs. A run gives the values, and can keep each node's partial
 * derivatives. From those come products with the Jacobian, in either direction. */
#include "fastrom_internal.h"

/* The operations that the interpreter handles itself. */
enum { OP_LINEAR = 0, OP_WHERE = 1, OP_MUL = 4 };

/* What an operation on the operands a and b gives. */
typedef struct {
    double value; /* of the operation */
    double by_a;  /* its derivative by the first operand */
    double by_b;  /* its derivative by the second */
} result;

/* The result of these three numbers. */
static result of(double value, double by_a, double by_b) {
    result made = {value, by_a, by_b};
    return made;
}

/* The i for which knots[i] <= x < knots[i + 1]. The n knots must enclose x. */
static int find_segment(const double *knots, int n, double x) {
    /* Where the knots are 0, 1, 2, ..., as for a spline's coefficients, no search is needed. */
    if (x >= 0 && x < n - 1 && knots[(int)x] <= x && x < knots[(int)x + 1]) {
        return (int)x;
    }
    int low = 0;
    int high = n - 1;
    while (high - low > 1) {
        int middle = (low + high) / 2;
        if (knots[middle] <= x) {
            low = middle;
        } else {
            high = middle;
        }
    }
    return low;
}

/* Linear interpolation in the table at `offset`: its length n, then n knots, then n values. */
static result look_up(const fastrom_program *program, double x, double offset) {
    if (!(offset >= 0 && offset < program->n_tables) || isnan(x)) {
        return of(NAN, 0, 0);
    }
    const double *table = program->tables + (int)offset;
    if (!(table[0] >= 1 && 2 * table[0] < program->n_tables - (int)offset)) {
        return of(NAN, 0, 0);
    }
    int n = (int)table[0];
    const double *knots = table + 1;
    const double *values = knots + n;
    if (x < knots[0]) {
        return of(values[0], 0, 0);
    }
    if (x >= knots[n - 1]) {
        return of(values[n - 1], 0, 0);
    }
    int low = find_segment(knots, n, x);
    int high = n > 1 ? low + 1 : low; /* Only a single knot that is NaN gets this far alone. */
    double slope = (values[high] - values[low]) / (knots[high] - knots[low]);
    return of(values[low] + slope * (x - knots[low]), slope, 0);
}

/* A table's value at x. */
static double table_value(const fastrom_program *program, double x, double offset) {
    return look_up(program, x, offset).value;
}

/* The slope of a table's segment at x. */
static double table_slope(const fastrom_program *program, double x, double offset) {
    return look_up(program, x, offset).by_a;
}

/* The operation `op` on a and b. Its cases are generated from the definitions that Python uses.
 * They call the program p, and the value v. */
static result apply(const fastrom_program *p, int op, double a, double b) {
    double v;
    switch (op) {
#include "fastrom_operations.h"
    default:
        return of(NAN, 0, 0);
    }
}

/* A branch that is not taken may be undefined, and must not spoil the derivatives. */
static double finite_or_zero(double derivative) {
    return isfinite(derivative) ? derivative : 0;
}

/* Compute the nodes from `first_node` on, from the slots before them. */
static void run_nodes(interpreter *work, const fastrom_program *program, int first_node,
                      int with_derivatives) {
    double *values = work->values;
    double *derivatives = work->derivatives;
    double *node_values = values + first_state(program) + program->n_states;
    const uint32_t *operands = program->operands;
    const uint32_t *indptr = program->indptr;
    const double *weights = program->weights;
    for (int node = first_node; node < program->n_nodes; node++) {
        uint32_t first = indptr[node];
        uint32_t end = indptr[node + 1];
        int op = program->ops[node];
        if (op == OP_LINEAR) {
            double total = 0;
            for (uint32_t k = first; k < end; k++) {
                total += weights[k] * values[operands[k]];
            }
            node_values[node] = total;
            continue;
        }
        double a = values[operands[first]];
        double b = values[operands[end - 1]];
        result outcome;
        if (op == OP_MUL) {
            outcome = of(a * b, b, a);
        } else if (op == OP_WHERE) {
            /* The condition a chooses between a middle operand and b. */
            outcome = a != 0 ? of(values[operands[first + 1]], 0, 0) : of(b, 0, 1);
            if (with_derivatives) {
                derivatives[first + 1] = a != 0 ? 1 : 0;
            }
        } else {
            outcome = apply(program, op, a, b);
        }
        node_values[node] = outcome.value;
        if (with_derivatives) {
            /* With one operand these are the same place, so their order matters. */
            derivatives[end - 1] = finite_or_zero(outcome.by_b);
            derivatives[first] = finite_or_zero(outcome.by_a);
        }
    }
}

/* out = program(t, mu, inputs, x). The nodes that depend on mu alone are kept from the last run of
 * the same program, so set `prepared` to NULL when mu changes. */
void fastrom_run(interpreter *work, const fastrom_program *program, const double *mu, double t,
                 const double *inputs, const double *x, double *out, int with_derivatives) {
    int is_prepared = work->prepared == program;
    if (!is_prepared && work->derivatives) {
        /* A linear node's derivatives are its weights. */
        copy(work->derivatives, program->weights, (int)program->indptr[program->n_nodes]);
    }
    work->prepared = program;

    double *values = work->values;
    values[0] = 1;
    values[1] = t;
    copy(values + 2, mu, program->n_parameters);
    copy(values + 2 + program->n_parameters, inputs, program->n_inputs);
    copy(values + first_state(program), x, program->n_states);
    run_nodes(work, program, is_prepared ? program->n_fixed : 0, with_derivatives);
    for (int i = 0; i < program->n_outputs; i++) {
        out[i] = values[program->outputs[i]];
    }
}

/* Carry the tangents of the state through the nodes, in all lanes at once. */
static void sweep_forward(interpreter *work) {
    const fastrom_program *program = work->prepared;
    double *tangents = work->tangents;
    double *node_tangents = tangents + LANES * (first_state(program) + program->n_states);
    for (int node = program->n_fixed; node < program->n_nodes; node++) {
        double sums[LANES] = {0};
        size_t end = program->indptr[node + 1];
        for (size_t k = program->indptr[node]; k < end; k++) {
            const double *operand = tangents + LANES * (size_t)program->operands[k];
            for (int lane = 0; lane < LANES; lane++) {
                sums[lane] += work->derivatives[k] * operand[lane];
            }
        }
        memcpy(node_tangents + LANES * node, sums, sizeof sums);
    }
}

/* Jacobian-vector products at the last run: from `directions`, [count][state], to `out`,
 * [count][output]. */
void fastrom_jvps(interpreter *work, const double *directions, int count, double *out) {
    const fastrom_program *program = work->prepared;
    int n_states = program->n_states;
    int n_outputs = program->n_outputs;
    double *tangents = work->tangents;
    double *seeds = tangents + LANES * first_state(program);
    clear(tangents, LANES * first_state(program));
    clear(seeds + LANES * n_states, LANES * program->n_fixed);
    for (int done = 0; done < count; done += LANES) {
        int n_lanes = count - done < LANES ? count - done : LANES;
        for (int lane = 0; lane < LANES; lane++) {
            int j = lane < n_lanes ? done + lane : done; /* Spare lanes repeat the first. */
            const double *direction = directions + j * n_states;
            for (int i = 0; i < n_states; i++) {
                seeds[LANES * i + lane] = direction[i];
            }
        }
        sweep_forward(work);
        for (int lane = 0; lane < n_lanes; lane++) {
            double *jvp = out + (done + lane) * n_outputs;
            for (int i = 0; i < n_outputs; i++) {
                jvp[i] = tangents[LANES * program->outputs[i] + lane];
            }
        }
    }
}

/* A vector-Jacobian product at the last run: from `left`, [output], to `out`, [state]. */
void fastrom_vjp(interpreter *work, const double *left, double *out) {
    const fastrom_program *program = work->prepared;
    double *adjoints = work->tangents; /* [slot] */
    double *node_adjoints = adjoints + first_state(program) + program->n_states;
    clear(adjoints, n_slots(program));
    for (int i = 0; i < program->n_outputs; i++) {
        adjoints[program->outputs[i]] += left[i];
    }
    for (int node = program->n_nodes - 1; node >= program->n_fixed; node--) {
        double adjoint = node_adjoints[node];
        size_t end = program->indptr[node + 1];
        for (size_t k = program->indptr[node]; k < end; k++) {
            adjoints[program->operands[k]] += adjoint * work->derivatives[k];
        }
    }
    copy(out, adjoints + first_state(program), program->n_states);
}
