/* The functions of fastrom.h, which documents them. Start with fastrom_internal.h for the rest. */
#include <stdio.h>
#include <stdlib.h>

#include "fastrom_internal.h"

/* The most steps of the model that one call may take. */
static const double MOST_STEPS = 1e9;
/* A restored count must be below this, so that a double holds it exactly. */
static const double LARGEST_COUNT = 1e15;
/* The bits of the six kinds of warning add up to less than this. */
static const double WARNINGS_LIMIT = 64;

/* End a call that worked. Returns its status. */
static int succeed(fastrom_instance *rom) {
    rom->status = rom->scalars[WARNINGS] != 0 ? FASTROM_WARNING : FASTROM_OK;
    return rom->status;
}

/* End a call that failed. Returns its status. */
static int fail(fastrom_instance *rom, const char *cause) {
    snprintf(rom->message, MESSAGE_LENGTH, "at t = %g, %.200s", fastrom_time(rom), cause);
    rom->status = FASTROM_FAILED;
    return rom->status;
}

/* Whether there are `count` finite values. NULL will do only for none. */
static int all_finite(const double *values, int count) {
    for (int i = 0; i < count; i++) {
        if (!values || !isfinite(values[i])) {
            return 0;
        }
    }
    return 1;
}

fastrom_instance *fastrom_create(const fastrom_model *model) {
    if (!model) {
        return NULL;
    }
    fastrom_instance *rom = calloc(1, sizeof *rom);
    if (!rom) {
        return NULL;
    }
    rom->model = model;
    if (!fastrom_allocate(rom)) {
        fastrom_destroy(rom);
        return NULL;
    }
    fastrom_set_parameters(rom, model->default_mu, 0);
    return rom;
}

void fastrom_destroy(fastrom_instance *rom) {
    if (rom) {
        fastrom_release(rom);
        free(rom);
    }
}

/* Prepare for a new mu: forget what the programs kept of the last one, and find
 * x_ref = x0(mu) - g(z0) on each view. Returns whether that is finite. */
static int find_references(fastrom_instance *rom, const double *mu) {
    const fastrom_model *model = rom->model;
    rom->dynamics.prepared = NULL;
    rom->auxiliary.prepared = NULL;
    if (has_coordinate_decoder(model)) {
        return 1;
    }
    int is_finite = 1;
    for (int i = 0; i < n_views(model); i++) {
        const fastrom_view *view = view_of(model, i);
        double *reference = rom->references + i * rom->stride;
        int width = view->function.n_states;
        rom->auxiliary.prepared = NULL;
        fastrom_run(&rom->auxiliary, &view->start, mu, 0, NULL, NULL, reference, VALUES_ONLY);
        clear(rom->x, width);
        fastrom_decode(rom, view, model->initial_latent, rom->x, rom->decoded_tangents);
        add_scaled(-1, rom->x, reference, width);
        if (!all_finite(reference, width)) {
            is_finite = 0;
        }
    }
    return is_finite;
}

int fastrom_set_parameters(fastrom_instance *rom, const double *mu, double time) {
    const fastrom_model *model = rom->model;
    if (!all_finite(mu, model->n_parameters) || !isfinite(time)) {
        return fail(rom, "a parameter or the start time is missing or not finite");
    }
    if (!find_references(rom, mu)) {
        find_references(rom, rom->mu); /* The instance stays as it was. */
        return fail(rom, "the initial state is not finite at these parameters");
    }
    clear(rom->scalars, rom->state_size);
    copy(rom->mu, mu, model->n_parameters);
    rom->scalars[STAMP] = model->stamp;
    rom->scalars[START_TIME] = time;
    rom->scalars[RATE] = 1;
    rom->scalars[RATE_SIZE] = 1;

    const stage_record *start = past(rom, 0);
    *start->time = time;
    copy(start->latent, model->initial_latent, model->dim);
    if (model->is_fitted) {
        fastrom_fitted_start(rom);
    } else if (has_coordinate_decoder(model)) {
        fastrom_run(&rom->auxiliary, &model->begin, mu, 0, NULL, NULL, start->latent, VALUES_ONLY);
    }
    fastrom_raise_warnings(rom);
    return succeed(rom);
}

/* The first of the model's knots that is more than a quarter of its step after `now`. If there is
 * none, their number. */
static int next_knot(const fastrom_model *model, double now) {
    const double *knots = model->knots;
    int low = 0;
    int high = model->n_knots;
    while (high - low > 1) {
        int middle = (low + high) / 2;
        double quarter_step = (knots[middle] - knots[middle - 1]) / 4;
        if (now + quarter_step < knots[middle]) {
            high = middle;
        } else {
            low = middle;
        }
    }
    return high;
}

/* The length of the model's own step at a time. */
static double step_at(const fastrom_model *model, double time) {
    int next = next_knot(model, time);
    return next < model->n_knots ? model->knots[next] - model->knots[next - 1] : model->dt;
}

/* The time to step to on the way to `end`: the next knot, or else the next of equal steps. */
static double next_time(const fastrom_instance *rom, double end) {
    const fastrom_model *model = rom->model;
    const double *knots = model->knots;
    double now = fastrom_time(rom);
    double start = rom->scalars[START_TIME];
    double longest = model->dt;
    int next = next_knot(model, now);
    int starts_at_other_time = knots && fabs(start - knots[0]) > 1e-6 * (knots[1] - knots[0]);
    if (starts_at_other_time) {
        /* A step must suit both the clock and the time since the start, in which the initial
         * state decays. */
        longest = fmin(step_at(model, now), step_at(model, now - start + knots[0]));
    } else if (next < model->n_knots) {
        /* A slightly longer step is better than a very short one after it. */
        int reaches_end = end - knots[next] < (knots[next] - now) / 5;
        return reaches_end ? end : knots[next];
    }
    double n_steps = ceil((end - now) / longest - 1e-6);
    return n_steps <= 1 ? end : now + (end - now) / n_steps;
}

/* The time after a step, and what rounding left out of it, so that no error builds up. This is
 * Knuth's two-sum. */
static double time_after(const fastrom_instance *rom, double dt, double *remainder) {
    double now = fastrom_time(rom);
    double sum = now + dt;
    double added = sum - now;
    double lost = (now - (sum - added)) + (dt - added) + rom->scalars[TIME_REMAINDER];
    double end = sum + lost;
    *remainder = lost - (end - sum);
    return end;
}

/* Take one step of the model towards `end`, which ends a host's step that is `host_step` long. */
static const char *step_towards(fastrom_instance *rom, double end, double host_step,
                                const double *inputs) {
    double to = next_time(rom, end);
    if (to <= fastrom_time(rom)) {
        return "the step is lost in the round-off of the time";
    }
    if (rom->model->is_fitted) {
        return fastrom_fitted_step(rom, to, host_step, inputs);
    }
    return fastrom_projected_step(rom, to, inputs);
}

int fastrom_step(fastrom_instance *rom, double dt, const double *inputs) {
    if (!(dt >= 0 && dt <= MOST_STEPS * rom->model->dt)) {
        return fail(rom, "the step is negative, not finite or absurdly long");
    }
    if (!all_finite(inputs, rom->model->n_inputs)) {
        return fail(rom, "an input is missing or not finite");
    }
    double remainder;
    double end = time_after(rom, dt, &remainder);
    while (fastrom_time(rom) < end) {
        const char *cause = step_towards(rom, end, dt, inputs);
        if (cause) {
            return fail(rom, cause);
        }
        fastrom_raise_warnings(rom);
    }
    rom->scalars[TIME_REMAINDER] = remainder;
    return succeed(rom);
}

/* Write the results of a view's function at the last finished step. Returns a status. */
static int read_view(fastrom_instance *rom, int number, double *out) {
    const fastrom_view *view = view_of(rom->model, number);
    const fastrom_program *function = &view->function;
    if (function->n_outputs == 0) {
        return succeed(rom);
    }
    const stage_record *now = past(rom, 0);
    copy(rom->x, rom->references + number * rom->stride, function->n_states);
    fastrom_decode(rom, view, now->latent, rom->x, NULL);
    fastrom_run(&rom->auxiliary, function, rom->mu, *now->time, NULL, rom->x, rom->f, VALUES_ONLY);
    if (!out) {
        return fail(rom, "there is no array for the results");
    }
    if (!all_finite(rom->f, function->n_outputs)) {
        return fail(rom, "an output is not finite");
    }
    copy(out, rom->f, function->n_outputs);
    return succeed(rom);
}

int fastrom_outputs(fastrom_instance *rom, double *outputs) {
    return read_view(rom, rom->model->n_regions, outputs);
}

int fastrom_probes(fastrom_instance *rom, double *probes) {
    return read_view(rom, rom->model->n_regions + 1, probes);
}

double fastrom_time(const fastrom_instance *rom) {
    return *past(rom, 0)->time;
}

int fastrom_status(const fastrom_instance *rom) {
    return rom->status;
}

const char *fastrom_message(const fastrom_instance *rom) {
    if (rom->status == FASTROM_FAILED) {
        return rom->message;
    }
    return rom->status == FASTROM_WARNING ? rom->warning : "";
}

int fastrom_state_size(const fastrom_instance *rom) {
    return rom->state_size;
}

void fastrom_get_state(const fastrom_instance *rom, double *state) {
    copy(state, rom->scalars, rom->state_size);
}

/* Whether 0 <= value < limit. */
static int is_below(double value, double limit) {
    return value >= 0 && value < limit;
}

/* Whether a state is from this export, and safe in the numbers that become indices. */
static int is_valid_state(const fastrom_model *model, const double *state) {
    if (!state || state[STAMP] != model->stamp) {
        return 0;
    }
    return all_finite(state, N_SCALARS + model->n_parameters) &&
           is_below(state[REGION], fmax(model->n_regions, 1)) &&
           is_below(state[NEWEST_KNOT], LARGEST_COUNT) &&
           is_below(state[N_STEPS], LARGEST_COUNT) &&
           is_below(state[WARNINGS], WARNINGS_LIMIT);
}

int fastrom_set_state(fastrom_instance *rom, const double *state) {
    if (!is_valid_state(rom->model, state)) {
        return fail(rom, "this is not a state of this export");
    }
    copy(rom->scalars, state, rom->state_size);
    find_references(rom, rom->mu);
    if (!rom->model->is_fitted) {
        fastrom_enter_region(rom, (int)state[REGION]);
    }
    /* A state holds the kinds of its warnings, but not their text. */
    snprintf(rom->warning, MESSAGE_LENGTH,
             "the restored solve had left what was trained or checked");
    return succeed(rom);
}
