/* The error estimate, and whether a solve stays inside what was trained and checked. */
#include <stdio.h>

#include "fastrom_internal.h"

enum { PARAMETER = 1, INPUT = 2, LATENT = 4, TIME = 8, STEP = 16, ERROR_ESTIMATE = 32 };
/* An estimate is at most this factor below the smallest calibrated error. */
static const double LARGEST_DECLINE = 3;

static double along(const fastrom_curve *curve, double x) {
    int i = 0;
    while (i < curve->count && curve->x[i] <= x) i++;
    if (i == 0 || i == curve->count) return curve->count ? curve->y[i - (i > 0)] : 0;
    double share = (x - curve->x[i - 1]) / (curve->x[i] - curve->x[i - 1]);
    return curve->y[i - 1] + share * (curve->y[i] - curve->y[i - 1]);
}

static double duration(const fastrom_instance *rom) {
    return fastrom_time(rom) - rom->scalars[START_TIME];
}

double fastrom_error_estimate(const fastrom_instance *rom) {
    const fastrom_model *model = rom->model;
    const fastrom_curve *errors = &model->errors;
    if (errors->count == 0) return -1;
    double when = log(fmax(duration(rom), 1e-300));
    double x = log(fmax(rom->scalars[RESIDUAL], 1e-16)) - along(&model->residual_shifts, when);
    double beyond = x - fmin(fmax(x, errors->x[0]), errors->x[errors->count - 1]);
    if (rom->scalars[RESIDUAL] > 0) beyond = fmax(beyond, -log(LARGEST_DECLINE));
    return exp(along(errors, x) + beyond + along(&model->error_shifts, when));
}

/* Whether this kind of doubt is new. */
static int raise_doubt(fastrom_instance *rom, int kind) {
    int raised = (int)rom->scalars[DOUBTS];
    rom->scalars[DOUBTS] = raised | kind;
    return !(raised & kind);
}

static void check(fastrom_instance *rom, int kind, const char *name, const double *values, int count,
                  const double *range) {
    for (int i = 0; i < count && range; i++, range += 2)
        if ((values[i] < range[0] || values[i] > range[1]) && raise_doubt(rom, kind))
            snprintf(rom->warning, MESSAGE_LENGTH, "%s_%d reaches %g, outside the trained [%g, %g]",
                     name, i, values[i], range[0], range[1]);
}

/* The gravest doubts come last, so that theirs is the sentence that stays. */
void fastrom_assess(fastrom_instance *rom) {
    const fastrom_model *model = rom->model;
    const record *now = past(rom, 0);
    double steps = rom->scalars[N_STEPS];
    int is_other = model->is_other_scheme || rom->scalars[TIME_IN_OTHER_STEPS] > 0.1 * duration(rom);
    if (steps > 0 && is_other && raise_doubt(rom, STEP))
        snprintf(rom->warning, MESSAGE_LENGTH,
                 "the scheme or the steps are not the checked ones, so the error estimate may be low");
    const double *span = model->time_range;
    if (span && (*now->time < span[0] || *now->time > span[1]) && raise_doubt(rom, TIME))
        snprintf(rom->warning, MESSAGE_LENGTH, "t reaches %g, outside the trained [%.4g, %.4g]",
                 *now->time, span[0], span[1]);
    check(rom, LATENT, "latent", now->latent, model->dim, model->latent_range);
    /* It changes slowly, and would cost as much as a tenth of a step. */
    if (steps > 0 && (long long)steps % 8 == 0 && model->errors.count) {
        double early = exp(fmax(along(&model->error_shifts, log(duration(rom))), 0));
        double estimate = fastrom_error_estimate(rom);
        if (estimate > model->largest_error * early && raise_doubt(rom, ERROR_ESTIMATE))
            snprintf(rom->warning, MESSAGE_LENGTH, "the estimated error is %.2g, far above that in validation",
                     estimate);
    }
    check(rom, INPUT, "u", now->inputs, steps > 0 ? model->n_inputs : 0, model->input_range);
    check(rom, PARAMETER, "mu", rom->mu, model->n_parameters, model->mu_range);
}
