/* One time step of a projection, by a Runge-Kutta tableau or by a multistep formula on unequal
 * steps. Either gives each stage its beta and its past_terms, and fastrom_solve finds its z. */
#include "fastrom_internal.h"

/* Beyond this ratio of its steps, a multistep formula amplifies the errors of its past. */
static const double LARGEST_STEP_RATIO = 5;
/* So does a guess whose weights' magnitudes add up to more than this. */
static const double LARGEST_GUESS_GAIN = 60;

/* Where the solve of a stage starts. */
typedef enum { FROM_PREVIOUS, EXTRAPOLATED } first_guess;

/* Find u and v at a record's z, which is final. */
static const char *evaluate(fastrom_instance *rom, const stage_record *at) {
    if (rom->model->is_lspg) {
        return fastrom_lspg_evaluate(rom, at);
    }
    return fastrom_galerkin_evaluate(rom, at);
}

/* After a failure, drop what the nonlinear solver carries between stages. */
static void reset_solver(fastrom_instance *rom) {
    rom->scalars[INVERSE_KIND] = NO_INVERSE;
    rom->scalars[RATE] = 1;
}

/* The weight of a past step in the polynomial through the last `count`, at time t. */
static double lagrange_weight(const fastrom_instance *rom, int lag, int count, double t) {
    double node = *past(rom, lag)->time;
    double unit = t - *past(rom, 0)->time;
    double numerator = 1;
    double denominator = 1;
    for (int other = 0; other < count; other++) {
        if (other != lag) {
            numerator *= (t - *past(rom, other)->time) / unit;
            denominator *= (node - *past(rom, other)->time) / unit;
        }
    }
    return numerator / denominator;
}

/* Find those weights for all of the last `count` steps. Returns the sum of their magnitudes. */
static double guess_weights(const fastrom_instance *rom, int count, double t, double *weights) {
    double gain = 0;
    for (int lag = 0; lag < count; lag++) {
        weights[lag] = lagrange_weight(rom, lag, count, t);
        gain += fabs(weights[lag]);
    }
    return gain;
}

/* Guess a record's z from a polynomial through the last steps. The initial state is left out: a
 * solution seldom leaves it smoothly. */
static void extrapolate(const fastrom_instance *rom, const stage_record *to) {
    int p = rom->model->n_free;
    int count = (int)fmin(fmax(rom->scalars[N_STEPS], 1), RING - 1);
    double weights[RING];
    /* One step alone has a gain of 1, so this ends. */
    while (guess_weights(rom, count, *to->time, weights) > LARGEST_GUESS_GAIN) {
        count--;
    }
    clear(to->latent, p);
    for (int lag = 0; lag < count; lag++) {
        add_scaled(weights[lag], past(rom, lag)->latent, to->latent, p);
    }
}

/* Find a stage's z, u and v, from its past_terms. If an extrapolated guess fails, the last step's
 * z gets a try. */
static const char *solve_stage(fastrom_instance *rom, const stage_record *at, double beta,
                               first_guess guess) {
    int dim = rom->model->dim;
    int p = rom->model->n_free;
    const double *previous = past(rom, 0)->latent;
    copy(at->latent + p, previous + p, dim - p);
    if (beta == 0 && !rom->model->is_lspg) { /* The equation is z + past_terms = 0. */
        for (int i = 0; i < p; i++) {
            at->latent[i] = -rom->past_terms[i];
        }
        return evaluate(rom, at);
    }
    if (guess == EXTRAPOLATED) {
        extrapolate(rom, at);
        const char *cause = fastrom_solve(rom, at, beta);
        if (!cause) {
            return NULL;
        }
        reset_solver(rom);
    }
    copy(at->latent, previous, dim);
    return fastrom_solve(rom, at, beta);
}

/* Add up the past_terms of a tableau's k-th stage. The same combination of the earlier z goes to
 * `at`, for a stage that only combines states. */
static void combine_stages(fastrom_instance *rom, const fastrom_stage *stage, int k, double dt,
                           const stage_record *at) {
    int dim = rom->model->dim;
    int n = rom->n_equations;
    clear(rom->past_terms, n);
    clear(at->latent, dim);
    for (int i = 0; i <= k; i++) {
        const stage_record *earlier = i == 0 ? past(rom, 0) : &rom->stages[i - 1];
        if (i < stage->n_states) {
            add_scaled(-stage->states[i], earlier->state, rom->past_terms, n);
            add_scaled(stage->states[i], earlier->latent, at->latent, dim);
        }
        if (i < stage->n_velocities) {
            add_scaled(-dt * stage->velocities[i], earlier->velocity, rom->past_terms, n);
        }
    }
}

/* A step of a Runge-Kutta method. */
static const char *runge_kutta_step(fastrom_instance *rom, const fastrom_tableau *tableau,
                                    const stage_record *end) {
    double start_time = *past(rom, 0)->time;
    double dt = *end->time - start_time;
    first_guess guess = tableau->n_stages == 1 ? EXTRAPOLATED : FROM_PREVIOUS;
    for (int k = 0; k < tableau->n_stages; k++) {
        const fastrom_stage *stage = &tableau->stages[k];
        const stage_record *at = end;
        if (k + 1 < tableau->n_stages) {
            at = &rom->stages[k];
            *at->time = start_time + stage->offset * dt;
            copy(at->inputs, end->inputs, rom->model->n_inputs);
        }
        combine_stages(rom, stage, k, dt, at);
        const char *cause;
        if (stage->implicit == 0 && stage->n_velocities == 0) {
            cause = evaluate(rom, at);
        } else {
            cause = solve_stage(rom, at, dt * stage->implicit, guess);
        }
        if (cause) {
            return cause;
        }
    }
    return NULL;
}

/* A step of the two-step Adams-Bashforth formula, which is explicit. */
static const char *adams_step(fastrom_instance *rom, const stage_record *end) {
    const stage_record *last = past(rom, 0);
    const stage_record *before_last = past(rom, 1);
    int n = rom->n_equations;
    double dt = *end->time - *last->time;
    double half_ratio = 0.5 * dt / (*last->time - *before_last->time);
    clear(rom->past_terms, n);
    add_scaled(-1, last->state, rom->past_terms, n);
    add_scaled(-dt * (1 + half_ratio), last->velocity, rom->past_terms, n);
    add_scaled(dt * half_ratio, before_last->velocity, rom->past_terms, n);
    return solve_stage(rom, end, 0, EXTRAPOLATED);
}

/* A step of a backward differentiation formula: the polynomial through the new u and the last
 * `count` has the derivative v at the new time. */
static const char *bdf_step(fastrom_instance *rom, const stage_record *end) {
    int count = rom->model->steps_used;
    double t = *end->time;
    double per_beta = 0;
    for (int lag = 0; lag < count; lag++) {
        per_beta += 1 / (t - *past(rom, lag)->time);
    }
    double beta = 1 / per_beta;
    clear(rom->past_terms, rom->n_equations);
    for (int lag = 0; lag < count; lag++) {
        const stage_record *earlier = past(rom, lag);
        double weight = beta * lagrange_weight(rom, lag, count, t) / (*earlier->time - t);
        add_scaled(weight, earlier->state, rom->past_terms, rom->n_equations);
    }
    return solve_stage(rom, end, beta, EXTRAPOLATED);
}

/* Whether the steps that a multistep formula would span differ too much in length. */
static int has_jump(const fastrom_instance *rom) {
    double shortest = INFINITY;
    double longest = 0;
    for (int lag = 0; lag < rom->model->steps_used; lag++) {
        double length = *past(rom, lag - 1)->time - *past(rom, lag)->time;
        shortest = fmin(shortest, length);
        longest = fmax(longest, length);
    }
    return longest > LARGEST_STEP_RATIO * shortest;
}

/* A step of the model's scheme, or of a one-step method where its past will not serve. */
static const char *scheme_step(fastrom_instance *rom, const stage_record *end) {
    const fastrom_model *model = rom->model;
    if (model->family == FASTROM_ONE_STEP || rom->scalars[N_STEPS] + 1 < model->steps_used) {
        return runge_kutta_step(rom, &model->start, end);
    }
    if (has_jump(rom)) {
        return runge_kutta_step(rom, &model->restart, end);
    }
    return model->family == FASTROM_ADAMS ? adams_step(rom, end) : bdf_step(rom, end);
}

/* The region of the manifold whose centre is nearest to z. */
static int nearest_region(const fastrom_model *model, const double *z) {
    if (!model->regions) {
        return 0;
    }
    const double *units = model->regions + model->n_regions * model->dim;
    int nearest = 0;
    double least = INFINITY;
    for (int region = 0; region < model->n_regions; region++) {
        const double *centre = model->regions + region * model->dim;
        double squared_distance = 0;
        for (int i = 0; i < model->dim; i++) {
            double gap = (z[i] - centre[i]) / units[i];
            squared_distance += gap * gap;
        }
        if (squared_distance < least) {
            nearest = region;
            least = squared_distance;
        }
    }
    return nearest;
}

/* Whether the scheme reads the last step's velocity, and that was found with other inputs. */
static int is_velocity_outdated(const fastrom_instance *rom, const double *inputs) {
    if (!rom->model->uses_velocities) {
        return 0;
    }
    for (int i = 0; i < rom->model->n_inputs; i++) {
        if (inputs[i] != past(rom, 0)->inputs[i]) {
            return 1;
        }
    }
    return 0;
}

/* Bring the past steps' u and v up to date with the region's sample and with the inputs. */
static const char *evaluate_past(fastrom_instance *rom, const double *inputs) {
    const fastrom_model *model = rom->model;
    const stage_record *last = past(rom, 0);
    double *scalars = rom->scalars;
    int is_unevaluated = scalars[IS_PAST_EVALUATED] == 0;
    int n_outdated = 0;
    if (is_unevaluated || is_velocity_outdated(rom, inputs)) {
        copy(last->inputs, inputs, model->n_inputs);
        n_outdated = 1;
    }
    const char *cause = NULL;
    int region = nearest_region(model, last->latent);
    if (is_unevaluated || region != scalars[REGION]) {
        cause = fastrom_enter_region(rom, region);
        scalars[INVERSE_KIND] = NO_INVERSE;
        n_outdated = (int)fmin(model->steps_used, scalars[N_STEPS] + 1);
    }
    for (int lag = 0; lag < n_outdated && !cause; lag++) {
        cause = evaluate(rom, past(rom, lag));
    }
    scalars[IS_PAST_EVALUATED] = cause ? 0 : 1;
    return cause;
}

/* Count a solved step of length dt as finished, and add its misfit to the error indicator. */
static void accept_step(fastrom_instance *rom, double dt) {
    const fastrom_model *model = rom->model;
    double *scalars = rom->scalars;
    double state_norm = scalars[STATE_NORM];
    scalars[N_STEPS] += 1;
    if (rom->misfit > 0 && state_norm > 0) {
        /* LSPG's misfit is one of the state, and Galerkin's one of the velocity. */
        double scale = model->is_lspg ? fmax(state_norm, rom->misfit) : state_norm / dt;
        scalars[INDICATOR] += rom->misfit / scale;
    }
    /* Only longer steps count, since a host may ask for shorter ones. */
    if (model->step_range && dt > model->step_range[1]) {
        scalars[TIME_IN_OTHER_STEPS] += dt;
    }
}

/* Take one step to the time `to`. A failure leaves the instance at its last finished step. */
const char *fastrom_projected_step(fastrom_instance *rom, double to, const double *inputs) {
    const stage_record *end = past(rom, -1);
    double dt = to - *past(rom, 0)->time;
    double state_norm = rom->scalars[STATE_NORM];
    const char *cause = evaluate_past(rom, inputs);
    if (cause) {
        return cause;
    }
    *end->time = to;
    copy(end->inputs, inputs, rom->model->n_inputs);
    cause = scheme_step(rom, end);
    if (!cause && !isfinite(dot(end->latent, end->latent, rom->model->dim))) {
        cause = "the state is not finite";
    }
    if (cause) {
        reset_solver(rom);
        rom->scalars[STATE_NORM] = state_norm;
        return cause;
    }
    accept_step(rom, dt);
    return NULL;
}
