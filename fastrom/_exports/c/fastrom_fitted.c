/* A fitted rule. It takes steps of its own length, and the times that they reach are its knots.
 * Any other time is interpolated between them: by a cubic, or by a line where inputs leave the
 * future unknown. A position is a time counted in those steps from the start. */
#include "fastrom_internal.h"

/* A start is often abrupt, so times inside these first steps get a fitted correction. */
enum { OPENING_STEPS = 2 };
/* Positions this close are the same. */
static const double SAME_POSITION = 1e-6;
/* A host's step that ends no more than this share of itself past a knot was meant to end on it.
 * The inputs of its next step, and not of this one, then lead to the next knot. */
static const double OVERSHOOT = 0.1;

/* The consecutive knots that a position is interpolated from. */
typedef struct {
    double first; /* the number of the first */
    int count;    /* 1 on a knot, 2 for a line, and WINDOW for a cubic */
} knot_span;

/* The z of a recent knot, and then its error indicator. */
static double *knot(const fastrom_instance *rom, double number) {
    return rom->knots + (long long)number % WINDOW * (rom->model->dim + 1);
}

/* Find the first knot and the opening's corrections, from mu. */
void fastrom_fitted_start(fastrom_instance *rom) {
    const fastrom_model *model = rom->model;
    fastrom_run(&rom->auxiliary, &model->begin, rom->mu, 0, NULL, NULL, rom->beginning,
                VALUES_ONLY);
    copy(knot(rom, 0), rom->beginning, model->dim);
    copy(past(rom, 0)->latent, knot(rom, 0), model->dim);
}

/* Take one step of the rule from its newest knot. */
static const char *add_knot(fastrom_instance *rom, const double *inputs) {
    const fastrom_model *model = rom->model;
    int dim = model->dim;
    double *scalars = rom->scalars;
    double time = scalars[START_TIME] + scalars[NEWEST_KNOT] * model->dt;
    const double *last = knot(rom, scalars[NEWEST_KNOT]);
    double *next = rom->f;

    /* The rule reads the inputs at both ends of its step, and a host holds them. */
    double *both_ends = rom->x;
    copy(both_ends, inputs, model->n_inputs);
    copy(both_ends + model->n_inputs, inputs, model->n_inputs);
    fastrom_run(&rom->dynamics, &model->advance, rom->mu, time, both_ends, last, next, VALUES_ONLY);
    if (!isfinite(dot(next, next, dim + 1))) {
        return "the state is not finite";
    }
    next[dim] += last[dim];
    scalars[NEWEST_KNOT] += 1;
    copy(knot(rom, scalars[NEWEST_KNOT]), next, dim + 1);
    return NULL;
}

/* The knots to interpolate a position from. */
static knot_span span_around(const fastrom_model *model, double position) {
    double after = ceil(position - SAME_POSITION);
    knot_span span;
    if (after - position <= SAME_POSITION) {
        span.count = 1;
        span.first = after;
    } else if (model->n_inputs > 0) {
        span.count = 2;
        span.first = after - 1;
    } else {
        span.count = WINDOW;
        span.first = after - WINDOW / 2;
        if (after <= model->last_knot) { /* Inside the fitted span, use no knot beyond it. */
            span.first = fmin(span.first, model->last_knot + 1 - WINDOW);
        }
    }
    span.first = fmax(span.first, 0);
    return span;
}

/* out = z and the indicator, from the Lagrange polynomial through the span's knots. */
static void interpolate_knots(const fastrom_instance *rom, knot_span span, double position,
                              double *out) {
    int length = rom->model->dim + 1;
    clear(out, length);
    for (int i = 0; i < span.count; i++) {
        double weight = 1;
        for (int j = 0; j < span.count; j++) {
            if (j != i) {
                weight *= (position - span.first - j) / (i - j);
            }
        }
        add_scaled(weight, knot(rom, span.first + i), out, length);
    }
}

/* Add the opening's correction to z. It is piecewise linear between equally spaced points, and 0
 * at both ends. In `beginning`, the first z stands in the place of point 0. */
static void correct_opening(const fastrom_instance *rom, double position, double *z) {
    int dim = rom->model->dim;
    int n_points = rom->model->begin.n_outputs / dim;
    double among_points = position * n_points / OPENING_STEPS;
    if (among_points < n_points) {
        for (int i = 1; i < n_points; i++) {
            double weight = fmax(1 - fabs(among_points - i), 0);
            add_scaled(weight, rom->beginning + i * dim, z, dim);
        }
    }
}

/* Go to the time `to`, within a step of the host's that is `host_step` long. */
const char *fastrom_fitted_step(fastrom_instance *rom, double to, double host_step,
                                const double *inputs) {
    const fastrom_model *model = rom->model;
    double *scalars = rom->scalars;
    double position = (to - scalars[START_TIME]) / model->dt;
    knot_span span = span_around(model, position);
    while (scalars[NEWEST_KNOT] < span.first + span.count - 1) {
        const char *cause = add_knot(rom, inputs);
        if (cause) {
            return cause;
        }
    }
    double *interpolated = rom->f;
    interpolate_knots(rom, span, position, interpolated);
    correct_opening(rom, position, interpolated);

    double host_length = fmin(host_step / model->dt, 1);
    if (span.count == 2 && position - span.first < OVERSHOOT * host_length) {
        scalars[NEWEST_KNOT] = span.first;
    }
    const stage_record *end = past(rom, -1);
    *end->time = to;
    copy(end->latent, interpolated, model->dim);
    copy(end->inputs, inputs, model->n_inputs);
    scalars[INDICATOR] = interpolated[model->dim];
    scalars[N_STEPS] += 1;
    return NULL;
}
