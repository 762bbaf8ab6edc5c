/* What LSPG and Galerkin share: the model on the current region's sample, and norms on its rows. */
#include "fastrom_internal.h"

/* Use a region's sample from now on. On a linear basis, Galerkin's J^+ is then found once. */
const char *fastrom_enter_region(fastrom_instance *rom, int region) {
    const fastrom_model *model = rom->model;
    rom->scalars[REGION] = region;
    rom->sample = &model->samples[region];
    rom->width = rom->sample->view.function.n_states;
    if (is_curved(model)) {
        rom->tangents = rom->decoded_tangents;
        return NULL;
    }
    rom->tangents = rom->sample->view.basis;
    return model->is_lspg ? NULL : fastrom_find_pseudo_inverse(rom);
}

/* Decode x and J at a record's z, and write the model's velocity there to f, [row]. */
void fastrom_run_sample(fastrom_instance *rom, const stage_record *at, double *f,
                        int with_derivatives) {
    const fastrom_view *view = &rom->sample->view;
    const double *reference = rom->references + (int)rom->scalars[REGION] * rom->stride;
    copy(rom->x, reference, rom->width);
    fastrom_decode(rom, view, at->latent, rom->x, rom->decoded_tangents);
    fastrom_run(&rom->dynamics, &view->function, rom->mu, *at->time, at->inputs, rom->x, f,
                with_derivatives);
}

/* The norm of a vector on the rows, in the diagonal of W. */
double fastrom_diagonal_norm(fastrom_instance *rom, const double *vector) {
    double *weighted = rom->scratch;
    for (int i = 0; i < rom->n_rows; i++) {
        weighted[i] = rom->sample->diagonal[i] * vector[i];
    }
    return sqrt(dot(weighted, vector, rom->n_rows));
}

/* Fail unless a state and its velocity are finite on the rows, and keep the largest state norm. */
const char *fastrom_check_state(fastrom_instance *rom, const double *state, const double *f) {
    double norm = fastrom_diagonal_norm(rom, state);
    if (!isfinite(norm + dot(f, f, rom->n_rows))) {
        return CAUSE_NOT_FINITE;
    }
    rom->scalars[STATE_NORM] = fmax(rom->scalars[STATE_NORM], norm);
    return NULL;
}

/* out = r = u - beta v + past_terms */
void fastrom_stage_residual(const fastrom_instance *rom, const stage_record *at, double beta,
                            double *out) {
    for (int i = 0; i < rom->n_equations; i++) {
        out[i] = at->state[i] - beta * at->velocity[i] + rom->past_terms[i];
    }
}

/* out = J direction, on the first `count` unknowns of the sample. */
void fastrom_lift(const fastrom_instance *rom, const double *direction, int count, double *out) {
    clear(out, count);
    for (int j = 0; j < rom->model->n_free; j++) {
        add_scaled(direction[j], rom->tangents + j * rom->width, out, count);
    }
}

/* Find the matrix that measures an update by the relative change of the state that it makes. */
void fastrom_find_tangent_gram(fastrom_instance *rom) {
    int p = rom->model->n_free;
    double *weighted = rom->scratch;
    for (int i = 0; i < p; i++) {
        const double *tangent = rom->tangents + i * rom->width;
        for (int k = 0; k < rom->n_rows; k++) {
            weighted[k] = rom->sample->convergence_weights[k] * tangent[k];
        }
        for (int j = 0; j <= i; j++) {
            double entry = dot(weighted, rom->tangents + j * rom->width, rom->n_rows);
            rom->tangent_gram[i * p + j] = entry;
            rom->tangent_gram[j * p + i] = entry;
        }
    }
}
