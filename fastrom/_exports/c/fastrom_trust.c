/* The error estimate, and whether a solve stays inside what was trained and checked. */
#include <stdio.h>

#include "fastrom_internal.h"

/* The kinds of warning, as bits of the scalar WARNINGS. */
enum {
    WARN_PARAMETER = 1,
    WARN_INPUT = 2,
    WARN_LATENT = 4,
    WARN_TIME = 8,
    WARN_STEP = 16,
    WARN_ESTIMATE = 32
};
/* The estimate changes slowly, and would cost as much as a tenth of a step. */
enum { STEPS_PER_ESTIMATE = 8 };
/* An estimate is at most this factor below the smallest calibrated error. */
static const double LARGEST_DECLINE = 3;
/* This share of the time may be spent in steps longer than the checked ones. */
static const double OTHER_STEPS_SHARE = 0.1;

/* A curve's value at x. It is constant beyond its ends, and 0 if it has no points. */
static double curve_at(const fastrom_curve *curve, double x) {
    if (curve->count == 0) {
        return 0;
    }
    int i = 0;
    while (i < curve->count && curve->x[i] <= x) {
        i++;
    }
    if (i == 0) {
        return curve->y[0];
    }
    if (i == curve->count) {
        return curve->y[i - 1];
    }
    double share = (x - curve->x[i - 1]) / (curve->x[i] - curve->x[i - 1]);
    return curve->y[i - 1] + share * (curve->y[i] - curve->y[i - 1]);
}

/* The time since the start. */
static double duration(const fastrom_instance *rom) {
    return fastrom_time(rom) - rom->scalars[START_TIME];
}

/* The calibration is of whole runs. So the indicator so far is shifted to that of a whole run, and
 * the error for that is shifted back. Beyond the calibrated range, the two are proportional. */
double fastrom_error_estimate(const fastrom_instance *rom) {
    const fastrom_model *model = rom->model;
    const fastrom_curve *errors = &model->errors;
    if (errors->count == 0) {
        return -1;
    }
    double indicator = rom->scalars[INDICATOR];
    double log_duration = log(fmax(duration(rom), 1e-300));
    double x = log(fmax(indicator, 1e-16)) - curve_at(&model->residual_shifts, log_duration);
    double beyond = x - fmin(fmax(x, errors->x[0]), errors->x[errors->count - 1]);
    if (indicator > 0) {
        beyond = fmax(beyond, -log(LARGEST_DECLINE));
    }
    return exp(curve_at(errors, x) + beyond + curve_at(&model->error_shifts, log_duration));
}

/* Note a kind of warning. Returns whether it is new, and so needs its text. */
static int raise_warning(fastrom_instance *rom, int kind) {
    int raised = (int)rom->scalars[WARNINGS];
    rom->scalars[WARNINGS] = raised | kind;
    return !(raised & kind);
}

/* Whether a value is outside a lowest and a highest one. */
static int is_outside(double value, const double *range) {
    return value < range[0] || value > range[1];
}

/* Warn if a value is outside its trained range. `ranges` is [count][2], or NULL. */
static void check_ranges(fastrom_instance *rom, int kind, const char *name, const double *values,
                         int count, const double *ranges) {
    if (!ranges) {
        return;
    }
    for (int i = 0; i < count; i++) {
        const double *range = ranges + 2 * i;
        if (is_outside(values[i], range) && raise_warning(rom, kind)) {
            snprintf(rom->warning, MESSAGE_LENGTH, "%s_%d reaches %g, outside the trained [%g, %g]",
                     name, i, values[i], range[0], range[1]);
        }
    }
}

/* Warn if the scheme or the steps are not those that the estimate was calibrated with. */
static void check_steps(fastrom_instance *rom) {
    int has_other_steps = rom->scalars[TIME_IN_OTHER_STEPS] > OTHER_STEPS_SHARE * duration(rom);
    if ((rom->model->is_other_scheme || has_other_steps) && raise_warning(rom, WARN_STEP)) {
        snprintf(rom->warning, MESSAGE_LENGTH,
                 "the scheme or the steps are not the checked ones, "
                 "so the error estimate may be low");
    }
}

/* Warn if the time is outside its trained range. */
static void check_time(fastrom_instance *rom, double time) {
    const double *range = rom->model->time_range;
    if (range && is_outside(time, range) && raise_warning(rom, WARN_TIME)) {
        snprintf(rom->warning, MESSAGE_LENGTH, "t reaches %g, outside the trained [%.4g, %.4g]",
                 time, range[0], range[1]);
    }
}

/* Warn if the estimate is far above the errors in validation. Where those were larger early in a
 * run than at its end, so is the limit. */
static void check_estimate(fastrom_instance *rom) {
    const fastrom_model *model = rom->model;
    double early_factor = exp(fmax(curve_at(&model->error_shifts, log(duration(rom))), 0));
    double estimate = fastrom_error_estimate(rom);
    if (estimate > model->largest_error * early_factor && raise_warning(rom, WARN_ESTIMATE)) {
        snprintf(rom->warning, MESSAGE_LENGTH,
                 "the estimated error is %.2g, far above that in validation", estimate);
    }
}

/* Check the last finished step. The gravest warnings come last, so that their text stays. */
void fastrom_raise_warnings(fastrom_instance *rom) {
    const fastrom_model *model = rom->model;
    const stage_record *now = past(rom, 0);
    double n_steps = rom->scalars[N_STEPS];
    int has_stepped = n_steps > 0;
    if (has_stepped) {
        check_steps(rom);
    }
    check_time(rom, *now->time);
    check_ranges(rom, WARN_LATENT, "latent", now->latent, model->dim, model->latent_range);
    if (has_stepped && (long long)n_steps % STEPS_PER_ESTIMATE == 0 && model->errors.count > 0) {
        check_estimate(rom);
    }
    if (has_stepped) {
        check_ranges(rom, WARN_INPUT, "u", now->inputs, model->n_inputs, model->input_range);
    }
    check_ranges(rom, WARN_PARAMETER, "mu", rom->mu, model->n_parameters, model->mu_range);
}
