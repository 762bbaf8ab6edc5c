/* A fitted rule. It steps on its own knots, and any other time is interpolated between them: by a
 * cubic, or by a line where inputs leave the future unknown. */
#include "fastrom_internal.h"

enum { OPENING_STEPS = 2 };
static const double SAME_TIME = 1e-6; /* of a step */
/* A host's step that ends no more than this share of itself past a knot was meant to end on it.
 * The inputs of its next step, and not of this one, then lead to the next knot. */
static const double OVERSHOOT = 0.1;

static double *knot(const fastrom_instance *rom, double number) {
    return rom->knots + (long long)number % WINDOW * (rom->model->dim + 1);
}

void fastrom_begin(fastrom_instance *rom) {
    const fastrom_model *model = rom->model;
    fastrom_run(&rom->reading, &model->begin, rom->mu, 0, NULL, NULL, rom->beginning, 0);
    copy(knot(rom, 0), rom->beginning, model->dim);
    copy(past(rom, 0)->latent, knot(rom, 0), model->dim);
}

static const char *add_knot(fastrom_instance *rom, const double *inputs) {
    const fastrom_model *model = rom->model;
    double *s = rom->scalars, *last = knot(rom, s[NEWEST_KNOT]), *both_ends = rom->x;
    int p = model->dim;
    copy(both_ends, inputs, model->n_inputs);
    copy(both_ends + model->n_inputs, inputs, model->n_inputs);
    fastrom_run(&rom->physics, &model->advance, rom->mu, s[START_TIME] + s[NEWEST_KNOT] * model->dt,
                both_ends, last, rom->f, 0);
    if (!isfinite(dot(rom->f, rom->f, p + 1))) return "the state is not finite";
    rom->f[p] += last[p];
    copy(knot(rom, s[NEWEST_KNOT] += 1), rom->f, p + 1);
    return NULL;
}

/* Go to the time `to`, within a step of the host's that is `host_step` long. */
const char *fastrom_follow(fastrom_instance *rom, double to, double host_step, const double *inputs) {
    const fastrom_model *model = rom->model;
    const record *end = past(rom, -1);
    double *s = rom->scalars, at = (to - s[START_TIME]) / model->dt, after = ceil(at - SAME_TIME);
    int p = model->dim, count = after - at <= SAME_TIME ? 1 : model->n_inputs ? 2 : WINDOW;
    double first = count == WINDOW ? after - WINDOW / 2 : after + 1 - count;
    if (count == WINDOW && after <= model->last_knot) first = fmin(first, model->last_knot + 1 - WINDOW);
    first = fmax(first, 0);
    while (s[NEWEST_KNOT] < first + count - 1) {
        const char *cause = add_knot(rom, inputs);
        if (cause) return cause;
    }
    clear(rom->f, p + 1);
    for (int i = 0; i < count; i++) {
        double weight = 1;
        for (int j = 0; j < count; j++) weight *= j == i ? 1 : (at - first - j) / (i - j);
        add_scaled(weight, knot(rom, first + i), rom->f, p + 1);
    }
    int points = model->begin.n_outputs / p;
    double among = at * points / OPENING_STEPS;
    for (int i = 1; i < points && among < points; i++)
        add_scaled(fmax(1 - fabs(among - i), 0), rom->beginning + i * p, rom->f, p);
    double length = fmin(host_step / model->dt, 1);
    if (count == 2 && at - first < OVERSHOOT * length) s[NEWEST_KNOT] = first;
    copy(end->latent, rom->f, p);
    copy(end->inputs, inputs, model->n_inputs);
    *end->time = to, s[RESIDUAL] = rom->f[p], s[N_STEPS] += 1;
    return NULL;
}
