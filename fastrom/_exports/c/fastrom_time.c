/* One time step, by a Runge-Kutta tableau or by a multistep formula on unequal steps. */
#include "fastrom_internal.h"

/* Beyond these, a formula and a guess amplify the errors of their past. */
static const double LARGEST_STEP_RATIO = 5, LARGEST_GUESS_GAIN = 60;

/* The weight of a past step in the polynomial through the last `count`, at time t. */
static double lagrange(const fastrom_instance *rom, int lag, int count, double t) {
    double top = 1, bottom = 1, own = *past(rom, lag)->time, unit = t - *past(rom, 0)->time;
    for (int other = 0; other < count; other++)
        if (other != lag) {
            top *= (t - *past(rom, other)->time) / unit;
            bottom *= (own - *past(rom, other)->time) / unit;
        }
    return top / bottom;
}

/* The initial state is left out: a solution seldom leaves it smoothly. */
static void extrapolate(const fastrom_instance *rom, const record *to) {
    double weights[RING], gain = INFINITY;
    int count = 1 + (int)fmin(fmax(rom->scalars[N_STEPS], 1), RING - 1);
    while (gain > LARGEST_GUESS_GAIN && --count) {
        gain = 0;
        for (int lag = 0; lag < count; lag++)
            gain += fabs(weights[lag] = lagrange(rom, lag, count, *to->time));
    }
    clear(to->latent, rom->model->n_free);
    for (int lag = 0; lag < count; lag++)
        add_scaled(weights[lag], past(rom, lag)->latent, to->latent, rom->model->n_free);
}

static const char *solve_stage(fastrom_instance *rom, const record *at, double beta, int is_step) {
    int p = rom->model->dim;
    int n_free = rom->model->n_free;
    copy(at->latent + n_free, past(rom, 0)->latent + n_free, p - n_free);
    if (beta == 0 && !rom->model->is_lspg) {
        for (int i = 0; i < n_free; i++) at->latent[i] = -rom->known[i];
        return fastrom_evaluate(rom, at);
    }
    if (is_step) {
        extrapolate(rom, at);
        if (!fastrom_solve(rom, at, beta)) return NULL;
        rom->scalars[HAS_MATRIX] = 0, rom->scalars[RATE] = 1;
    }
    copy(at->latent, past(rom, 0)->latent, p);
    return fastrom_solve(rom, at, beta);
}

static const char *by_tableau(fastrom_instance *rom, const fastrom_tableau *tableau, const record *end) {
    const record *start = past(rom, 0);
    double dt = *end->time - *start->time;
    for (int k = 0; k < tableau->n_stages; k++) {
        const fastrom_stage *stage = &tableau->stages[k];
        const record *at = k + 1 < tableau->n_stages ? &rom->stages[k] : end;
        int combines = stage->implicit == 0 && stage->n_velocities == 0;
        if (at != end) *at->time = *start->time + stage->offset * dt;
        copy(at->inputs, end->inputs, rom->model->n_inputs);
        clear(rom->known, rom->n_equations);
        clear(at->latent, rom->model->dim);
        for (int i = 0; i <= k; i++) {
            const record *from = i ? &rom->stages[i - 1] : start;
            if (i < stage->n_states) {
                add_scaled(-stage->states[i], from->state, rom->known, rom->n_equations);
                add_scaled(stage->states[i], from->latent, at->latent, rom->model->dim);
            }
            if (i < stage->n_velocities)
                add_scaled(-dt * stage->velocities[i], from->velocity, rom->known, rom->n_equations);
        }
        const char *cause = combines ? fastrom_evaluate(rom, at)
                                     : solve_stage(rom, at, dt * stage->implicit, tableau->n_stages == 1);
        if (cause) return cause;
    }
    return NULL;
}

static const char *by_formula(fastrom_instance *rom, const record *end) {
    int n = rom->n_equations, k = rom->model->steps_used;
    double t = *end->time, dt = t - *past(rom, 0)->time, beta = 0;
    clear(rom->known, n);
    if (rom->model->family == FASTROM_ADAMS) {
        double half_ratio = 0.5 * dt / (*past(rom, 0)->time - *past(rom, 1)->time);
        add_scaled(-1, past(rom, 0)->state, rom->known, n);
        add_scaled(-dt * (1 + half_ratio), past(rom, 0)->velocity, rom->known, n);
        add_scaled(dt * half_ratio, past(rom, 1)->velocity, rom->known, n);
        return solve_stage(rom, end, 0, 1);
    }
    /* The polynomial through the new step and the last k has the slope f at the new one. */
    for (int lag = 0; lag < k; lag++) beta += 1 / (t - *past(rom, lag)->time);
    beta = 1 / beta;
    for (int lag = 0; lag < k; lag++) {
        double weight = beta * lagrange(rom, lag, k, t) / (*past(rom, lag)->time - t);
        add_scaled(weight, past(rom, lag)->state, rom->known, n);
    }
    return solve_stage(rom, end, beta, 1);
}

static int has_jump(const fastrom_instance *rom) {
    double shortest = INFINITY, longest = 0;
    for (int lag = 0; lag < rom->model->steps_used; lag++) {
        double length = *past(rom, lag - 1)->time - *past(rom, lag)->time;
        shortest = fmin(shortest, length), longest = fmax(longest, length);
    }
    return longest > LARGEST_STEP_RATIO * shortest;
}

int fastrom_nearest_region(const fastrom_model *model, const double *z) {
    int best = 0, p = model->dim;
    double least = INFINITY;
    for (int region = 0; region < model->n_regions && model->regions; region++) {
        double distance = 0;
        for (int i = 0; i < p; i++) {
            double gap = (z[i] - model->regions[region * p + i]) / model->regions[model->n_regions * p + i];
            distance += gap * gap;
        }
        if (distance < least) best = region, least = distance;
    }
    return best;
}

/* Bring the past up to date with the sample and with the inputs. */
static const char *prepare(fastrom_instance *rom, const double *inputs) {
    const fastrom_model *model = rom->model;
    const record *last = past(rom, 0);
    double *s = rom->scalars;
    int region = fastrom_nearest_region(model, last->latent), count = s[HAS_START] == 0;
    const char *cause = NULL;
    for (int i = 0; i < model->n_inputs; i++) count |= model->uses_velocities && inputs[i] != last->inputs[i];
    if (count) copy(last->inputs, inputs, model->n_inputs);
    if (region != s[REGION] || s[HAS_START] == 0) {
        cause = fastrom_enter(rom, region);
        s[HAS_MATRIX] = 0;
        count = (int)fmin(model->steps_used, s[N_STEPS] + 1);
    }
    for (int lag = 0; lag < count && !cause; lag++) cause = fastrom_evaluate(rom, past(rom, lag));
    s[HAS_START] = !cause;
    return cause;
}

const char *fastrom_advance(fastrom_instance *rom, double to, const double *inputs) {
    const fastrom_model *model = rom->model;
    const record *end = past(rom, -1);
    double *s = rom->scalars, dt = to - *past(rom, 0)->time, scale = s[SCALE];
    const char *cause = prepare(rom, inputs);
    if (cause) return cause;
    *end->time = to;
    copy(end->inputs, inputs, model->n_inputs);
    if (model->family == FASTROM_ONE_STEP || s[N_STEPS] + 1 < model->steps_used)
        cause = by_tableau(rom, &model->start, end);
    else
        cause = has_jump(rom) ? by_tableau(rom, &model->restart, end) : by_formula(rom, end);
    if (!cause && !isfinite(dot(end->latent, end->latent, model->dim))) cause = "the state is not finite";
    if (cause) {
        s[HAS_MATRIX] = 0, s[RATE] = 1, s[SCALE] = scale;
        return cause;
    }
    s[N_STEPS] += 1;
    if (rom->misfit > 0 && s[SCALE] > 0)
        s[RESIDUAL] += rom->misfit / (model->is_lspg ? fmax(s[SCALE], rom->misfit) : s[SCALE] / dt);
    if (model->step_range && dt > model->step_range[1]) /* A host may ask for shorter ones. */
        s[TIME_IN_OTHER_STEPS] += dt;
    return NULL;
}
