/* The nonlinear solver of a stage: Gauss-Newton for LSPG, and quasi-Newton for Galerkin.
 *
 *     update = -inverse * equations(z)
 *     until the error that z + update would leave is below the tolerance:
 *         halve the length from 1 until z + length * update is better than z
 *         z = z + length * update
 *         update = -inverse * equations(z)
 *     z = z + update
 *
 * On a linear basis the inverse is kept, even between steps, until convergence slows.
 *
 * Source: Lee and Carlberg, J. Comput. Phys. 404 (2020), section 3.4.
 */
#include "fastrom_internal.h"

enum {
    MOST_EVALUATIONS = 100, /* in one solve */
    MOST_HALVINGS = 12      /* in one line search */
};
/* A kept inverse serves a beta that differs from its own by no more than this share. */
static const double BETA_MARGIN = 0.02;
/* The contraction is the size of an update over that of the one before. Above the first of these
 * the inverse is renewed, and above the second, updates at round-off have stopped shrinking. */
static const double SLOW_CONTRACTION = 0.1;
static const double STALLED_CONTRACTION = 0.9;
/* The remembered rate decays towards 1 by this factor, so it is measured again every few steps. */
static const double FORGETTING = 1.1;
/* A move within this many round-offs of the point tells Broyden's update nothing. */
static const double BROYDEN_ROUND_OFFS = 30;

/* The state of a search along `direction`, from `base`. */
typedef struct {
    double base_merit;       /* the merit where it started */
    double base_update_size; /* the size of the direction */
    double length;           /* the share of the direction that is being tried */
    int halvings;            /* of that length so far */
} line_search;

/* The relative round-off of the decoded state. A network works in single precision. */
static double precision_of(const fastrom_model *model) {
    return is_curved(model) ? model->round_offs * 1.2e-7 : 2.2e-16;
}

/* The fastest rate of convergence that is ever assumed. */
static double fastest_rate(const fastrom_model *model) {
    return is_curved(model) ? 1e-3 : 0.01;
}

/* Find the projection's merit and equations at a record's z, and its inverse too if asked. */
static const char *linearise(fastrom_instance *rom, const stage_record *at, double beta,
                             int renews_inverse) {
    if (rom->model->is_lspg) {
        return fastrom_lspg_linearise(rom, at, beta, renews_inverse);
    }
    return fastrom_galerkin_linearise(rom, at, beta, renews_inverse);
}

/* Find the update and its size. */
static void find_update(fastrom_instance *rom) {
    int p = rom->model->n_free;
    for (int i = 0; i < p; i++) {
        rom->update[i] = -dot(rom->inverse + i * p, rom->equations, p);
    }
    double squared_size = 0;
    for (int i = 0; i < p; i++) {
        squared_size += rom->update[i] * dot(rom->tangent_gram + i * p, rom->update, p);
    }
    rom->update_size = sqrt(fabs(squared_size));
}

/* Take the last update on the linearisation, without another evaluation. */
static void finish_stage(fastrom_instance *rom, const stage_record *at, double beta) {
    add_scaled(1, rom->update, at->latent, rom->model->n_free);
    if (rom->model->is_lspg) {
        fastrom_lspg_finish(rom, at);
    } else {
        fastrom_galerkin_finish(rom, at, beta);
    }
}

/* Make the inverse agree with how the equations changed over the move length * direction. This
 * supplies the curvature of the manifold, which Galerkin's matrix leaves out. */
static void broyden_update(fastrom_instance *rom, double length) {
    int p = rom->model->n_free;
    /* These two take over arrays that are written again before they are next read. */
    double *change = rom->base_equations;
    double *miss = rom->update;
    double *row = rom->latent_scratch; /* direction^T inverse */
    for (int i = 0; i < p; i++) {
        change[i] = rom->equations[i] - rom->base_equations[i];
    }
    clear(row, p);
    for (int i = 0; i < p; i++) {
        miss[i] = length * rom->direction[i] - dot(rom->inverse + i * p, change, p);
        add_scaled(rom->direction[i], rom->inverse + i * p, row, p);
    }
    double scale = 1 / dot(row, change, p);
    if (!isfinite(scale)) {
        return;
    }
    for (int i = 0; i < p; i++) {
        add_scaled(scale * miss[i], row, rom->inverse + i * p, p);
    }
}

/* Accept a record's z, and begin a search along the update that was proposed there. */
static line_search start_search(fastrom_instance *rom, const stage_record *at) {
    int p = rom->model->n_free;
    copy(rom->base, at->latent, p);
    copy(rom->direction, rom->update, p);
    copy(rom->base_equations, rom->equations, p);
    line_search search = {
        .base_merit = rom->merit,
        .base_update_size = rom->update_size,
        .length = 1,
        .halvings = 0,
    };
    return search;
}

/* Move to z = base + length * direction, and find the update there. */
static const char *try_length(fastrom_instance *rom, const stage_record *at, double beta,
                              const line_search *search, int is_slow) {
    const fastrom_model *model = rom->model;
    for (int i = 0; i < model->n_free; i++) {
        at->latent[i] = rom->base[i] + search->length * rom->direction[i];
    }
    int uses_broyden = is_curved(model) && !model->is_lspg;
    int renews_inverse = is_curved(model) || is_slow;
    if (uses_broyden) {
        renews_inverse = search->halvings > 0;
    }
    const char *cause = linearise(rom, at, beta, renews_inverse);
    if (cause) {
        return cause;
    }
    int is_resolved = search->base_update_size > BROYDEN_ROUND_OFFS * precision_of(model);
    if (uses_broyden && !renews_inverse && is_resolved) {
        broyden_update(rom, search->length);
    }
    find_update(rom);
    return NULL;
}

/* Whether this update and the one before are both as small as round-off allows. */
static int is_near_round_off(const fastrom_instance *rom, const line_search *search) {
    return fmax(rom->update_size, search->base_update_size) <= 1e3 * precision_of(rom->model);
}

/* Whether the point that was tried is better than the base, or too close to the answer to tell. */
static int is_acceptable(const fastrom_instance *rom, const line_search *search) {
    const fastrom_model *model = rom->model;
    double highest_merit = search->base_merit;
    if (model->is_lspg) { /* Its residual does not vanish, so its merit has round-off. */
        highest_merit += precision_of(model) * rom->scalars[STATE_NORM] * sqrt(search->base_merit);
    }
    return rom->merit <= highest_merit || is_near_round_off(rom, search) ||
           rom->update_size <= model->tolerance;
}

/* Whether the first update is enough, by the rate of convergence in earlier stages. */
static int converges_at_guess(fastrom_instance *rom) {
    double *scalars = rom->scalars;
    double fastest = fastest_rate(rom->model);
    /* Newton's rate grows with the size of the update. */
    double rate = fmax(scalars[RATE] * fmax(1, rom->update_size / scalars[RATE_SIZE]), fastest);
    if (rom->update_size * fmin(rate, 1) <= rom->model->tolerance) {
        scalars[RATE] = fmin(1, fmax(scalars[RATE], fastest) * FORGETTING);
        return 1;
    }
    return 0;
}

/* Whether the update at an accepted point is the last. The rate of convergence after a stage's
 * first update is kept for later stages. */
static int converges_after_update(fastrom_instance *rom, const line_search *search, int is_first) {
    double contraction = rom->update_size / search->base_update_size;
    double rate = 1;
    if (contraction < 0.5 && search->halvings == 0) {
        /* Updates that shrink by a factor c leave c / (1 - c) of the last one to go. */
        rate = contraction / (1 - contraction);
    }
    if (is_first) {
        rom->scalars[RATE] = rate;
        rom->scalars[RATE_SIZE] = search->base_update_size;
    }
    if (rom->update_size * fmax(rate, fastest_rate(rom->model)) <= rom->model->tolerance) {
        return 1;
    }
    return is_near_round_off(rom, search) && contraction > STALLED_CONTRACTION;
}

/* Move a record's z until only the last update is left to take. */
static const char *iterate(fastrom_instance *rom, const stage_record *at, double beta) {
    line_search search = start_search(rom, at);
    int is_slow = 0;
    for (int count = 1; count < MOST_EVALUATIONS; count++) {
        const char *cause = try_length(rom, at, beta, &search, is_slow);
        if (!cause && is_acceptable(rom, &search)) {
            if (converges_after_update(rom, &search, count == 1)) {
                return NULL;
            }
            is_slow = rom->update_size / search.base_update_size > SLOW_CONTRACTION;
            search = start_search(rom, at);
        } else if (search.halvings < MOST_HALVINGS) {
            is_slow = 1;
            search.halvings++;
            search.length /= 2;
        } else if (cause) {
            return cause;
        } else {
            /* At a kink or at round-off, no length may lower the merit. */
            int is_negligible = rom->update_size <= sqrt(precision_of(rom->model));
            return is_negligible ? NULL : "no update lowers the residual";
        }
    }
    return "the iteration does not converge";
}

/* Solve a stage's equation, starting from the record's z. The record gets the final z, u and v. */
const char *fastrom_solve(fastrom_instance *rom, const stage_record *at, double beta) {
    int is_stale = rom->scalars[INVERSE_KIND] == NO_INVERSE ||
                   fabs(beta - rom->scalars[INVERSE_BETA]) > BETA_MARGIN * beta;
    int renews_inverse = is_curved(rom->model) || is_stale;
    const char *cause = linearise(rom, at, beta, renews_inverse);
    if (cause) {
        return cause;
    }
    find_update(rom);
    if (!converges_at_guess(rom)) {
        cause = iterate(rom, at, beta);
        if (cause) {
            return cause;
        }
    }
    finish_stage(rom, at, beta);
    return NULL;
}
