/* An instance's arrays. All its doubles are one allocation, which starts with the saved state. */
#include <stdlib.h>

#include "fastrom_internal.h"

/* An allocation that is handed out in pieces. */
typedef struct {
    double *start; /* NULL while the pieces are only counted */
    size_t used;   /* in doubles */
} arena;

/* The larger of two counts. */
static int larger(int a, int b) {
    return a > b ? a : b;
}

/* The number of operands of all a program's nodes. A program that is absent has none. */
static int n_operands(const fastrom_program *program) {
    return program->indptr ? (int)program->indptr[program->n_nodes] : 0;
}

/* The most stages that a step has. */
static int most_stages(const fastrom_model *model) {
    return larger(1, larger(model->start.n_stages, model->restart.n_stages));
}

/* The most slots of any program but a coordinate decoder's. */
static int most_slots(const fastrom_model *model) {
    int most = larger(n_slots(&model->begin), n_slots(&model->advance));
    for (int i = 0; i < n_views(model); i++) {
        const fastrom_view *view = view_of(model, i);
        most = larger(most, larger(n_slots(&view->function), n_slots(&view->start)));
    }
    return most;
}

/* The most operands of any view's function. */
static int most_operands(const fastrom_model *model) {
    int most = 0;
    for (int i = 0; i < n_views(model); i++) {
        most = larger(most, n_operands(&view_of(model, i)->function));
    }
    return most;
}

/* The length of the longest vector, rounded up to whole blocks. */
static int stride_of(const fastrom_model *model) {
    int longest = larger(model->dim + 1, 2 * model->n_inputs); /* for a fitted step */
    for (int i = 0; i < n_views(model); i++) {
        const fastrom_program *function = &view_of(model, i)->function;
        longest = larger(longest, larger(function->n_states, function->n_outputs));
    }
    for (int i = 0; i < model->n_layers; i++) {
        longest = larger(longest, model->layers[i].n_outputs);
    }
    return (longest + FASTROM_BLOCK - 1) / FASTROM_BLOCK * FASTROM_BLOCK;
}

/* The next `count` doubles. */
static double *take(arena *memory, int count) {
    double *piece = memory->start ? memory->start + memory->used : NULL;
    memory->used += (size_t)count;
    return piece;
}

/* Room for one step or stage. */
static stage_record take_record(arena *memory, const fastrom_instance *rom) {
    stage_record record;
    record.time = take(memory, 1);
    record.inputs = take(memory, rom->model->n_inputs);
    record.latent = take(memory, rom->model->dim);
    record.state = take(memory, rom->n_equations);
    record.velocity = take(memory, rom->n_equations);
    return record;
}

/* Room to run one program, with derivatives. */
static interpreter take_interpreter(arena *memory, const fastrom_program *program) {
    interpreter work;
    work.prepared = NULL;
    work.values = take(memory, n_slots(program));
    work.derivatives = take(memory, n_operands(program));
    work.tangents = take(memory, LANES * n_slots(program));
    return work;
}

/* Place the arrays that a host saves and restores. */
static void lay_out_state(fastrom_instance *rom, arena *memory) {
    const fastrom_model *model = rom->model;
    int matrix_size = model->is_fitted ? 0 : model->dim * model->dim;
    int n_knots = model->is_fitted ? WINDOW : 0;
    rom->scalars = take(memory, N_SCALARS);
    rom->mu = take(memory, model->n_parameters);
    rom->inverse = take(memory, matrix_size);
    rom->tangent_gram = take(memory, matrix_size);
    rom->knots = take(memory, n_knots * (model->dim + 1));
    rom->beginning = take(memory, model->begin.n_outputs);
    for (int i = 0; i < RING; i++) {
        rom->ring[i] = take_record(memory, rom);
    }
    rom->state_size = (int)memory->used;
}

/* Place the arrays of the interpreters and the decoder. */
static void lay_out_programs(fastrom_instance *rom, arena *memory) {
    const fastrom_model *model = rom->model;
    int slots = most_slots(model);
    rom->dynamics.values = take(memory, slots);
    rom->dynamics.derivatives = model->is_fitted ? NULL : take(memory, most_operands(model));
    rom->dynamics.tangents = take(memory, LANES * slots);
    rom->auxiliary.values = take(memory, slots);
    rom->head = take_interpreter(memory, &model->head);
    rom->trunk = take_interpreter(memory, &model->trunk);
    rom->code = take(memory, (1 + model->dim) * model->trunk.n_states);
    rom->channels = take(memory, (1 + model->dim) * model->trunk.n_outputs);
    rom->references = take(memory, n_views(model) * rom->stride);
}

/* Place the arrays of the equations and their solver. A fitted rule needs no matrices. */
static void lay_out_solver(fastrom_instance *rom, arena *memory) {
    int dim = rom->model->dim;
    int n_columns = rom->model->is_fitted ? 0 : dim;
    rom->matrix = take(memory, n_columns * dim);

    rom->x = take(memory, rom->stride);
    rom->f = take(memory, rom->stride);
    rom->residual = take(memory, rom->stride);
    rom->weighted_residual = take(memory, rom->stride);
    rom->scratch = take(memory, rom->stride);
    rom->past_terms = take(memory, rom->stride);

    rom->decoded_tangents = take(memory, n_columns * rom->stride);
    rom->jvps = take(memory, n_columns * rom->stride);
    rom->pseudo_inverse = take(memory, n_columns * rom->stride);

    rom->equations = take(memory, dim);
    rom->update = take(memory, dim);
    rom->base = take(memory, dim);
    rom->direction = take(memory, dim);
    rom->base_equations = take(memory, dim);
    rom->latent_scratch = take(memory, dim);
}

/* Place every array of doubles from `start` on, or with NULL only count them. Returns the count. */
static size_t lay_out(fastrom_instance *rom, double *start) {
    arena memory = {start, 0};
    lay_out_state(rom, &memory);
    for (int i = 0; i < most_stages(rom->model); i++) {
        rom->stages[i] = take_record(&memory, rom);
    }
    lay_out_programs(rom, &memory);
    lay_out_solver(rom, &memory);
    return memory.used;
}

/* Give its sizes and arrays to a zeroed instance that has its model. Returns 0 if memory is short.
 * Either way, fastrom_release frees what was allocated. */
int fastrom_allocate(fastrom_instance *rom) {
    const fastrom_model *model = rom->model;
    rom->stride = stride_of(model);
    rom->n_rows = model->is_fitted ? 0 : model->samples[0].view.function.n_outputs;
    rom->n_equations = model->is_lspg ? rom->n_rows : model->n_free;

    size_t jet_size = (size_t)(1 + model->dim) * (size_t)rom->stride;
    rom->stages = calloc((size_t)most_stages(model), sizeof *rom->stages);
    rom->activations[0] = calloc(jet_size, sizeof(float));
    rom->activations[1] = calloc(jet_size, sizeof(float));
    if (!rom->stages || !rom->activations[0] || !rom->activations[1]) {
        return 0;
    }
    size_t count = lay_out(rom, NULL);
    double *doubles = calloc(count, sizeof(double));
    if (!doubles) {
        return 0;
    }
    lay_out(rom, doubles);
    return 1;
}

/* Free an instance's arrays. */
void fastrom_release(fastrom_instance *rom) {
    free(rom->scalars); /* the start of all the doubles */
    free(rom->stages);
    free(rom->activations[0]);
    free(rom->activations[1]);
}
