/* An instance: its memory, and the functions of fastrom.h. */
#include <stdio.h>
#include <stdlib.h>

#include "fastrom_internal.h"

static const double MOST_STEPS = 1e9; /* in one call */

static int larger(int a, int b) { return a > b ? a : b; }

static int n_views(const fastrom_model *model) { return model->n_regions + 2; }

static const fastrom_view *view_of(const fastrom_model *model, int i) {
    return i < model->n_regions ? &model->samples[i].view
           : i == model->n_regions ? &model->outputs
                                   : &model->probes;
}

typedef struct {
    double *start; /* NULL while only counting */
    size_t used;
} arena;

static double *take(arena *memory, int count) {
    memory->used += (size_t)count;
    return memory->start ? memory->start + memory->used - count : NULL;
}

static record take_record(arena *memory, const fastrom_instance *rom) {
    record r;
    r.time = take(memory, 1);
    r.inputs = take(memory, rom->model->n_inputs);
    r.latent = take(memory, rom->model->dim);
    r.state = take(memory, rom->n_equations);
    r.velocity = take(memory, rom->n_equations);
    return r;
}

static machine take_machine(arena *memory, const fastrom_program *p) {
    machine m = {NULL, NULL, NULL, NULL};
    m.values = take(memory, n_slots(p));
    m.slopes = take(memory, p->indptr ? (int)p->indptr[p->n_nodes] : 0);
    m.tangents = take(memory, LANES * n_slots(p));
    return m;
}

static void lay_out(fastrom_instance *rom, arena *memory, int n_stages) {
    const fastrom_model *model = rom->model;
    int p = model->dim, terms = 0, widest = larger(p + 1, 2 * model->n_inputs);
    int slots = larger(n_slots(&model->begin), n_slots(&model->advance));
    for (int i = 0; i < n_views(model); i++) {
        const fastrom_view *view = view_of(model, i);
        slots = larger(slots, larger(n_slots(&view->function), n_slots(&view->start)));
        terms = larger(terms, (int)view->function.indptr[view->function.n_nodes]);
        widest = larger(widest, larger(view->function.n_states, view->function.n_outputs));
    }
    for (int i = 0; i < model->n_layers; i++) widest = larger(widest, model->layers[i].n_outputs);
    int width = rom->features = (widest + FASTROM_BLOCK - 1) / FASTROM_BLOCK * FASTROM_BLOCK;
    rom->rows = model->is_fitted ? 0 : model->samples[0].view.function.n_outputs;
    int squared = model->is_fitted ? 0 : p * p;
    rom->n_equations = model->is_lspg ? rom->rows : model->n_free;

    rom->scalars = take(memory, N_SCALARS);
    rom->mu = take(memory, model->n_parameters);
    rom->inverse = take(memory, squared);
    rom->tangent_gram = take(memory, squared);
    rom->knots = take(memory, model->is_fitted * WINDOW * (p + 1));
    rom->beginning = take(memory, model->begin.n_outputs);
    for (int i = 0; i < RING; i++) rom->ring[i] = take_record(memory, rom);
    rom->state_size = (int)memory->used;

    for (int i = 0; i < n_stages; i++) rom->stages[i] = take_record(memory, rom);
    rom->physics.values = take(memory, slots);
    rom->physics.slopes = model->is_fitted ? NULL : take(memory, terms);
    rom->physics.tangents = take(memory, LANES * slots);
    rom->reading.values = take(memory, slots);
    rom->head = take_machine(memory, &model->head);
    rom->trunk = take_machine(memory, &model->trunk);
    rom->code = take(memory, (1 + p) * model->trunk.n_states);
    rom->channels = take(memory, (1 + p) * model->trunk.n_outputs);
    rom->references = take(memory, n_views(model) * width);
    rom->matrix = take(memory, squared);
    double **wide[] = {&rom->x, &rom->f, &rom->residual, &rom->weighted, &rom->pulled, &rom->known};
    double **jets[] = {&rom->decoded_tangent, &rom->derivatives, &rom->projector};
    double **small[] = {&rom->gradient, &rom->update, &rom->base, &rom->direction,
                        &rom->last_gradient, &rom->spare};
    for (size_t i = 0; i < sizeof wide / sizeof *wide; i++) *wide[i] = take(memory, width);
    for (size_t i = 0; i < sizeof jets / sizeof *jets; i++) *jets[i] = take(memory, squared ? p * width : 0);
    for (size_t i = 0; i < sizeof small / sizeof *small; i++) *small[i] = take(memory, p);
}

fastrom_instance *fastrom_create(const fastrom_model *model) {
    fastrom_instance *rom = model ? calloc(1, sizeof *rom) : NULL;
    if (!rom) return NULL;
    int n_stages = larger(1, larger(model->start.n_stages, model->restart.n_stages));
    arena memory = {NULL, 0};
    rom->model = model;
    if ((rom->stages = calloc((size_t)n_stages, sizeof *rom->stages))) {
        lay_out(rom, &memory, n_stages);
        for (int i = 0; i < 2; i++)
            rom->activations[i] = calloc((size_t)(1 + model->dim) * (size_t)rom->features, sizeof(float));
        memory.start = calloc(memory.used, sizeof(double));
        memory.used = 0;
        lay_out(rom, &memory, n_stages);
    }
    if (!memory.start || !rom->activations[0] || !rom->activations[1]) {
        fastrom_destroy(rom);
        return NULL;
    }
    fastrom_set_parameters(rom, model->default_mu, 0);
    return rom;
}

void fastrom_destroy(fastrom_instance *rom) {
    if (!rom) return;
    free(rom->scalars);
    free(rom->stages);
    free(rom->activations[0]);
    free(rom->activations[1]);
    free(rom);
}

static int succeed(fastrom_instance *rom) {
    return rom->status = rom->scalars[DOUBTS] != 0 ? FASTROM_WARNING : FASTROM_OK;
}

static int fail(fastrom_instance *rom, const char *cause) {
    snprintf(rom->message, MESSAGE_LENGTH, "at t = %g, %.200s", fastrom_time(rom), cause);
    return rom->status = FASTROM_FAILED;
}

static int all_finite(const double *values, int count) {
    for (int i = 0; i < count; i++)
        if (!values || !isfinite(values[i])) return 0;
    return 1;
}

/* x_ref = x0(mu) - g(z0), on each view. Returns whether it is finite. */
static int find_references(fastrom_instance *rom, const double *mu) {
    int is_finite = 1;
    rom->physics.prepared = rom->reading.prepared = NULL;
    for (int i = 0; i < n_views(rom->model) && !is_pointwise(rom->model); i++) {
        const fastrom_view *view = view_of(rom->model, i);
        double *reference = rom->references + i * rom->features;
        int width = view->function.n_states;
        rom->reading.prepared = NULL;
        fastrom_run(&rom->reading, &view->start, mu, 0, NULL, NULL, reference, 0);
        clear(rom->x, width);
        fastrom_decode(rom, view, rom->model->initial_latent, rom->x, rom->decoded_tangent);
        add_scaled(-1, rom->x, reference, width);
        is_finite &= all_finite(reference, width);
    }
    return is_finite;
}

int fastrom_set_parameters(fastrom_instance *rom, const double *mu, double time) {
    const fastrom_model *model = rom->model;
    if (!all_finite(mu, model->n_parameters) || !isfinite(time))
        return fail(rom, "a parameter or the start time is missing or not finite");
    if (!find_references(rom, mu)) {
        find_references(rom, rom->mu);
        return fail(rom, "the initial state is not finite at these parameters");
    }
    clear(rom->scalars, rom->state_size);
    copy(rom->mu, mu, model->n_parameters);
    copy(past(rom, 0)->latent, model->initial_latent, model->dim);
    *past(rom, 0)->time = rom->scalars[START_TIME] = time;
    rom->scalars[STAMP] = model->stamp;
    rom->scalars[RATE] = rom->scalars[RATE_SIZE] = 1;
    if (model->is_fitted)
        fastrom_begin(rom);
    else if (is_pointwise(model))
        fastrom_run(&rom->reading, &model->begin, mu, 0, NULL, NULL, past(rom, 0)->latent, 0);
    fastrom_assess(rom);
    return succeed(rom);
}

/* The first knot that is more than a sliver after `now`, or their number. */
static int next_knot(const fastrom_model *model, double now) {
    const double *knots = model->knots;
    int low = 0, high = model->n_knots;
    while (high - low > 1) {
        int middle = (low + high) / 2;
        *(now + (knots[middle] - knots[middle - 1]) / 4 < knots[middle] ? &high : &low) = middle;
    }
    return high;
}

static double step_at(const fastrom_model *model, double time) {
    int high = next_knot(model, time);
    return high < model->n_knots ? model->knots[high] - model->knots[high - 1] : model->dt;
}

/* The next knot, or else the next of equal steps to the end. After a start at another time, a step
 * must suit both the clock and the time since the start, when the initial state decays. */
static double next_time(const fastrom_instance *rom, double end) {
    const fastrom_model *model = rom->model;
    const double *knots = model->knots;
    double now = fastrom_time(rom), start = rom->scalars[START_TIME], longest = model->dt;
    int high = next_knot(model, now);
    if (knots && fabs(start - knots[0]) > 1e-6 * (knots[1] - knots[0]))
        longest = fmin(step_at(model, now), step_at(model, now - start + knots[0]));
    else if (high < model->n_knots)
        return end - knots[high] < (knots[high] - now) / 5 ? end : knots[high];
    double count = ceil((end - now) / longest - 1e-6);
    return count <= 1 ? end : now + (end - now) / count;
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

int fastrom_step(fastrom_instance *rom, double dt, const double *inputs) {
    double remainder;
    double end = time_after(rom, dt, &remainder);
    if (!(dt >= 0 && dt <= MOST_STEPS * rom->model->dt))
        return fail(rom, "the step is negative, not finite or absurdly long");
    if (!all_finite(inputs, rom->model->n_inputs)) return fail(rom, "an input is missing or not finite");
    while (fastrom_time(rom) < end) {
        double to = next_time(rom, end);
        const char *cause = to <= fastrom_time(rom) ? "the step is lost in the round-off of the time"
                            : rom->model->is_fitted ? fastrom_follow(rom, to, dt, inputs)
                                                    : fastrom_advance(rom, to, inputs);
        if (cause) return fail(rom, cause);
        fastrom_assess(rom);
    }
    rom->scalars[TIME_REMAINDER] = remainder;
    return succeed(rom);
}

static int read_view(fastrom_instance *rom, int index, double *out) {
    const fastrom_view *view = view_of(rom->model, index);
    if (view->function.n_outputs == 0) return succeed(rom);
    copy(rom->x, rom->references + index * rom->features, view->function.n_states);
    fastrom_decode(rom, view, past(rom, 0)->latent, rom->x, NULL);
    fastrom_run(&rom->reading, &view->function, rom->mu, fastrom_time(rom), NULL, rom->x, rom->f, 0);
    if (!out) return fail(rom, "there is no array for the results");
    if (!all_finite(rom->f, view->function.n_outputs)) return fail(rom, "an output is not finite");
    copy(out, rom->f, view->function.n_outputs);
    return succeed(rom);
}

int fastrom_outputs(fastrom_instance *rom, double *outputs) {
    return read_view(rom, rom->model->n_regions, outputs);
}

int fastrom_probes(fastrom_instance *rom, double *probes) {
    return read_view(rom, rom->model->n_regions + 1, probes);
}

double fastrom_time(const fastrom_instance *rom) { return *past(rom, 0)->time; }

int fastrom_status(const fastrom_instance *rom) { return rom->status; }

const char *fastrom_message(const fastrom_instance *rom) {
    return rom->status == FASTROM_FAILED ? rom->message : rom->status ? rom->warning : "";
}

int fastrom_state_size(const fastrom_instance *rom) { return rom->state_size; }

void fastrom_get_state(const fastrom_instance *rom, double *state) {
    copy(state, rom->scalars, rom->state_size);
}

int fastrom_set_state(fastrom_instance *rom, const double *state) {
    if (!state || state[STAMP] != rom->model->stamp ||
        !all_finite(state, N_SCALARS + rom->model->n_parameters) ||
        !(state[REGION] >= 0 && state[REGION] < larger(rom->model->n_regions, 1)) ||
        !(state[NEWEST_KNOT] >= 0 && state[NEWEST_KNOT] < 1e15) ||
        !(state[N_STEPS] >= 0 && state[N_STEPS] < 1e15 && state[DOUBTS] >= 0 && state[DOUBTS] < 64))
        return fail(rom, "this is not a state of this export");
    copy(rom->scalars, state, rom->state_size);
    find_references(rom, rom->mu);
    if (!rom->model->is_fitted) fastrom_enter(rom, (int)state[REGION]);
    snprintf(rom->warning, MESSAGE_LENGTH, "the restored solve had left what was trained or checked");
    return succeed(rom);
}
