/* Manifold LSPG. Here u = M x and v = f on the sampled rows, and Gauss-Newton minimises r^T W r:
 *
 *     update = -(Psi^T W Psi)^-1 Psi^T W r,  with the test basis  Psi = (M - beta df/dx) J
 *
 * Source: Lee and Carlberg, J. Comput. Phys. 404 (2020), sections 3.3 and 3.4.
 */
#include "fastrom_internal.h"

/* Beyond this estimate of their condition number, the normal equations give way to QR. */
static const double WORST_CONDITION = 1e9;

/* Find u and v at a record's z. */
static const char *find_sampled_terms(fastrom_instance *rom, const stage_record *at,
                                      int with_derivatives) {
    fastrom_run_sample(rom, at, at->velocity, with_derivatives);
    multiply(&rom->sample->mass, rom->n_rows, rom->x, at->state);
    return fastrom_check_state(rom, at->state, at->velocity);
}

/* Find u and v at a z that is final. Nothing was solved, so there is no misfit. */
const char *fastrom_lspg_evaluate(fastrom_instance *rom, const stage_record *at) {
    rom->misfit = 0;
    return find_sampled_terms(rom, at, VALUES_ONLY);
}

/* Put the columns of Psi in `jvps`. */
static void find_test_basis(fastrom_instance *rom, double beta) {
    int p = rom->model->n_free;
    int n_rows = rom->n_rows;
    double *mass_tangent = rom->scratch;
    fastrom_jvps(&rom->dynamics, rom->tangents, p, rom->jvps);
    for (int j = 0; j < p; j++) {
        double *column = rom->jvps + j * n_rows;
        multiply(&rom->sample->mass, n_rows, rom->tangents + j * rom->width, mass_tangent);
        for (int i = 0; i < n_rows; i++) {
            column[i] = mass_tangent[i] - beta * column[i];
        }
    }
}

/* inverse = (Psi^T W Psi)^-1. Returns 0 if that is singular or ill-conditioned. */
static int invert_normal_matrix(fastrom_instance *rom) {
    int p = rom->model->n_free;
    int n_rows = rom->n_rows;
    double *weighted = rom->scratch;
    double *diagonal = rom->latent_scratch;
    for (int i = 0; i < p; i++) {
        multiply(&rom->sample->metric, n_rows, rom->jvps + i * n_rows, weighted);
        for (int j = 0; j <= i; j++) {
            double entry = dot(weighted, rom->jvps + j * n_rows, n_rows);
            rom->matrix[i * p + j] = entry;
            rom->matrix[j * p + i] = entry;
        }
        diagonal[i] = rom->matrix[i * p + i];
    }
    if (!invert(rom->matrix, p, rom->inverse)) {
        return 0;
    }
    for (int i = 0; i < p; i++) {
        double condition = diagonal[i] * rom->inverse[i * p + i];
        if (!(condition > 0 && condition < WORST_CONDITION)) {
            return 0;
        }
    }
    return 1;
}

/* Factor Psi = Q R by Gram-Schmidt in W. Q takes the place of Psi, and inverse = R^-1. Returns 0 if
 * R is singular. This is for rows of very different sizes, as penalties give, where the large ones
 * drown the others in the normal equations. */
static int orthogonalise(fastrom_instance *rom) {
    const fastrom_matrix *metric = &rom->sample->metric;
    int p = rom->model->n_free;
    int n_rows = rom->n_rows;
    double *weighted = rom->scratch;
    clear(rom->matrix, p * p);
    for (int j = 0; j < p; j++) {
        double *column = rom->jvps + j * n_rows;
        for (int pass = 0; pass < 2; pass++) { /* One pass leaves the large rows' round-off. */
            for (int k = 0; k < j; k++) {
                const double *earlier = rom->jvps + k * n_rows;
                multiply(metric, n_rows, column, weighted);
                double component = dot(earlier, weighted, n_rows);
                add_scaled(-component, earlier, column, n_rows);
                rom->matrix[k * p + j] += component;
            }
        }
        multiply(metric, n_rows, column, weighted);
        double length = sqrt(dot(column, weighted, n_rows));
        rom->matrix[j * p + j] = length;
        for (int i = 0; i < n_rows; i++) {
            column[i] /= length;
        }
    }
    return invert(rom->matrix, p, rom->inverse);
}

/* Find Psi and `inverse` at the last evaluated point. */
static const char *renew_lspg_inverse(fastrom_instance *rom, double beta) {
    find_test_basis(rom, beta);
    fastrom_find_tangent_gram(rom);
    rom->scalars[INVERSE_BETA] = beta;
    if (invert_normal_matrix(rom)) {
        rom->scalars[INVERSE_KIND] = REUSABLE_INVERSE;
    } else if (orthogonalise(rom)) {
        rom->scalars[INVERSE_KIND] = INVERSE_OF_R;
    } else {
        rom->scalars[INVERSE_KIND] = NO_INVERSE;
        return CAUSE_SINGULAR;
    }
    return NULL;
}

/* equations = Psi^T W r, as J^T (M - beta df/dx)^T W r. That takes one sweep back through the
 * program, and no Psi. */
static void gradient_by_transpose(fastrom_instance *rom, double beta) {
    double *by_unknown = rom->scratch;
    fastrom_vjp(&rom->dynamics, rom->weighted_residual, by_unknown);
    for (int i = 0; i < rom->width; i++) {
        by_unknown[i] *= -beta;
    }
    add_transposed(&rom->sample->mass, rom->n_rows, rom->weighted_residual, by_unknown);
    for (int j = 0; j < rom->model->n_free; j++) {
        rom->equations[j] = dot(rom->tangents + j * rom->width, by_unknown, rom->width);
    }
}

/* Find `merit` and `equations` at a record's z, and `inverse` too if asked, or if the last one
 * cannot be kept. */
const char *fastrom_lspg_linearise(fastrom_instance *rom, const stage_record *at, double beta,
                                   int renews_inverse) {
    int n_rows = rom->n_rows;
    int is_fresh = renews_inverse || rom->scalars[INVERSE_KIND] == INVERSE_OF_R;
    const char *cause = find_sampled_terms(rom, at, WITH_DERIVATIVES);
    if (!cause && is_fresh) {
        cause = renew_lspg_inverse(rom, beta);
    }
    if (cause) {
        return cause;
    }
    fastrom_stage_residual(rom, at, beta, rom->residual);
    multiply(&rom->sample->metric, n_rows, rom->residual, rom->weighted_residual);
    rom->merit = dot(rom->residual, rom->weighted_residual, n_rows);
    if (is_fresh) {
        for (int j = 0; j < rom->model->n_free; j++) {
            rom->equations[j] = dot(rom->jvps + j * n_rows, rom->weighted_residual, n_rows);
        }
    } else {
        gradient_by_transpose(rom, beta);
    }
    return isfinite(rom->merit) ? NULL : CAUSE_NOT_FINITE;
}

/* Carry u, v and the misfit along the last update, to first order. */
void fastrom_lspg_finish(fastrom_instance *rom, const stage_record *at) {
    const fastrom_model *model = rom->model;
    int p = model->n_free;
    int n_rows = rom->n_rows;
    double merit_decrease;
    if (rom->scalars[INVERSE_KIND] == INVERSE_OF_R) {
        merit_decrease = dot(rom->equations, rom->equations, p);
    } else {
        merit_decrease = -dot(rom->equations, rom->update, p);
    }
    rom->misfit = sqrt(fmax(rom->merit - merit_decrease, 0));

    double *x_change = rom->scratch;
    double *row_change = rom->residual;
    int needs_all_unknowns = model->uses_velocities || rom->sample->mass.values;
    fastrom_lift(rom, rom->update, needs_all_unknowns ? rom->width : n_rows, x_change);
    multiply(&rom->sample->mass, n_rows, x_change, row_change);
    add_scaled(1, row_change, at->state, n_rows);
    if (model->uses_velocities) {
        fastrom_jvps(&rom->dynamics, x_change, 1, row_change);
        add_scaled(1, row_change, at->velocity, n_rows);
    }
}
