/* Manifold Galerkin. Here u = z, and v is the latent velocity
 *
 *     v = J^+ f,  with the pseudo-inverse  J^+ = (J^T W M J)^-1 J^T W
 *
 * A quasi-Newton iteration finds the root of r. Its matrix, I - beta J^+ (df/dx) J, leaves out the
 * derivative of J^+.
 *
 * Source: Lee and Carlberg, J. Comput. Phys. 404 (2020), sections 3.2 and 3.4.
 */
#include "fastrom_internal.h"

/* A stage's equation gives its velocity only to this share of past_terms / beta. */
static const double VELOCITY_ROUND_OFF = 1e-14;

/* Find J^+ from the current tangents. */
const char *fastrom_find_pseudo_inverse(fastrom_instance *rom) {
    const fastrom_sample *sample = rom->sample;
    int p = rom->model->n_free;
    int n_rows = rom->n_rows;
    double *weighted_tangents = rom->pseudo_inverse; /* J^T W, until the last line */
    double *mass_tangent = rom->scratch;
    for (int i = 0; i < p; i++) {
        const double *tangent = rom->tangents + i * rom->width;
        multiply(&sample->metric, n_rows, tangent, weighted_tangents + i * n_rows);
    }
    for (int j = 0; j < p; j++) {
        multiply(&sample->mass, n_rows, rom->tangents + j * rom->width, mass_tangent);
        for (int i = 0; i < p; i++) {
            rom->matrix[i * p + j] = dot(weighted_tangents + i * n_rows, mass_tangent, n_rows);
        }
    }
    return solve_dense(rom->matrix, p, rom->pseudo_inverse, n_rows) ? NULL : CAUSE_SINGULAR;
}

/* Find u and v at a record's z. */
static const char *find_latent_terms(fastrom_instance *rom, const stage_record *at,
                                     int with_derivatives) {
    int p = rom->model->n_free;
    fastrom_run_sample(rom, at, rom->f, with_derivatives);
    const char *cause = fastrom_check_state(rom, rom->x, rom->f);
    if (!cause && is_curved(rom->model)) {
        cause = fastrom_find_pseudo_inverse(rom);
    }
    if (cause) {
        return cause;
    }
    copy(at->state, at->latent, p);
    for (int j = 0; j < p; j++) {
        at->velocity[j] = dot(rom->pseudo_inverse + j * rom->n_rows, rom->f, rom->n_rows);
    }
    return NULL;
}

/* |M J v - f|, which is what the latent velocity v leaves out of the model's. */
static double velocity_misfit(fastrom_instance *rom, const double *velocity) {
    const fastrom_matrix *mass = &rom->sample->mass;
    double *lifted = rom->scratch;
    fastrom_lift(rom, velocity, mass->values ? rom->width : rom->n_rows, lifted);
    multiply(mass, rom->n_rows, lifted, rom->residual);
    add_scaled(-1, rom->f, rom->residual, rom->n_rows);
    return fastrom_diagonal_norm(rom, rom->residual);
}

/* Find u, v and the misfit at a z that is final. */
const char *fastrom_galerkin_evaluate(fastrom_instance *rom, const stage_record *at) {
    const char *cause = find_latent_terms(rom, at, VALUES_ONLY);
    rom->misfit = cause ? 0 : velocity_misfit(rom, at->velocity);
    return cause;
}

/* inverse = (I - beta J^+ (df/dx) J)^-1, at the last evaluated point. */
static const char *renew_galerkin_inverse(fastrom_instance *rom, double beta) {
    int p = rom->model->n_free;
    int n_rows = rom->n_rows;
    fastrom_jvps(&rom->dynamics, rom->tangents, p, rom->jvps);
    for (int i = 0; i < p; i++) {
        for (int j = 0; j < p; j++) {
            double identity = i == j ? 1 : 0;
            double entry = dot(rom->pseudo_inverse + i * n_rows, rom->jvps + j * n_rows, n_rows);
            rom->matrix[i * p + j] = identity - beta * entry;
        }
    }
    fastrom_find_tangent_gram(rom);
    rom->scalars[INVERSE_BETA] = beta;
    if (!invert(rom->matrix, p, rom->inverse)) {
        rom->scalars[INVERSE_KIND] = NO_INVERSE;
        return CAUSE_SINGULAR;
    }
    rom->scalars[INVERSE_KIND] = REUSABLE_INVERSE;
    return NULL;
}

/* Find `merit` and `equations` at a record's z, and `inverse` too if asked. */
const char *fastrom_galerkin_linearise(fastrom_instance *rom, const stage_record *at, double beta,
                                       int renews_inverse) {
    const char *cause = find_latent_terms(rom, at, renews_inverse ? WITH_DERIVATIVES : VALUES_ONLY);
    if (!cause && renews_inverse) {
        cause = renew_galerkin_inverse(rom, beta);
    }
    if (cause) {
        return cause;
    }
    fastrom_stage_residual(rom, at, beta, rom->equations);
    rom->merit = dot(rom->equations, rom->equations, rom->n_equations);
    return isfinite(rom->merit) ? NULL : CAUSE_NOT_FINITE;
}

/* Bring u and v up to the z after the last update. The stage's own equation gives that v, except
 * where the evaluated one agrees with it to round-off. */
void fastrom_galerkin_finish(fastrom_instance *rom, const stage_record *at, double beta) {
    int p = rom->model->n_free;
    rom->misfit = velocity_misfit(rom, at->velocity);
    copy(at->state, at->latent, p);
    for (int i = 0; i < p; i++) {
        double implied = (at->state[i] + rom->past_terms[i]) / beta;
        double round_off = VELOCITY_ROUND_OFF * fabs(rom->past_terms[i] / beta);
        if (fabs(implied - at->velocity[i]) > round_off) {
            at->velocity[i] = implied;
        }
    }
}
