/* Solving one stage,  u(z) - beta v(z) + known = 0.
 *
 * LSPG:      u = M x and v = f on the sampled rows, and the residual is minimised by Gauss-Newton.
 * Galerkin:  u = z and v = (J^T W M J)^-1 J^T W f, and a quasi-Newton iteration finds the root.
 *
 * Only the first n_free latent coordinates move, and p counts those.
 * On a linear basis the iteration's matrix is kept until convergence slows.
 * Source: Lee and Carlberg, J. Comput. Phys. 404 (2020), section 3.
 */
#include "fastrom_internal.h"

enum { MOST_EVALUATIONS = 100, MOST_HALVINGS = 12 };
enum { ORTHOGONAL = 2 }; /* a value of HAS_MATRIX, for one that cannot be kept */

static const double WORST_CONDITION = 1e9;

static const char *const NOT_FINITE = "the model is not finite here";
static const char *const SINGULAR = "the reduced Jacobian is singular";

static void multiply(const fastrom_matrix *a, int rows, const double *x, double *out) {
    if (!a->values)
        copy(out, x, rows);
    else if (!a->indptr)
        for (int i = 0; i < rows; i++) out[i] = a->values[i] * x[i];
    else
        for (int i = 0; i < rows; i++) {
            out[i] = 0;
            for (uint32_t k = a->indptr[i]; k < a->indptr[i + 1]; k++)
                out[i] += a->values[k] * x[a->indices[k]];
        }
}

static void add_transposed(const fastrom_matrix *a, int rows, const double *x, double *out) {
    if (!a->values) add_scaled(1, x, out, rows);
    for (int i = 0; i < rows && a->values; i++)
        for (uint32_t k = a->indptr[i]; k < a->indptr[i + 1]; k++)
            out[a->indices[k]] += a->values[k] * x[i];
}

/* Gauss-Jordan with pivoting: b becomes a^-1 b, and a is spent. */
static int divide(double *a, int n, double *b, int columns) {
    for (int k = 0; k < n; k++) {
        int best = k;
        for (int i = k + 1; i < n; i++) best = fabs(a[i * n + k]) > fabs(a[best * n + k]) ? i : best;
        double factor = 1 / a[best * n + k];
        if (!isfinite(factor)) return 0;
        for (int j = 0; j < n + columns; j++) {
            double *low = j < n ? &a[best * n + j] : &b[best * columns + j - n];
            double *high = j < n ? &a[k * n + j] : &b[k * columns + j - n], pivot = *low;
            *low = *high;
            *high = pivot * factor;
        }
        for (int i = 0; i < n; i++) {
            double share = i == k ? 0 : -a[i * n + k];
            add_scaled(share, a + k * n, a + i * n, n);
            add_scaled(share, b + k * columns, b + i * columns, columns);
        }
    }
    return 1;
}

static double weighted_norm(fastrom_instance *rom, const double *x) {
    for (int i = 0; i < rom->rows; i++) rom->pulled[i] = rom->sample->diagonal[i] * x[i];
    return sqrt(dot(rom->pulled, x, rom->rows));
}

/* The matrix that takes f to the latent velocity. */
static const char *make_projector(fastrom_instance *rom) {
    int p = rom->model->n_free, rows = rom->rows;
    for (int i = 0; i < p; i++)
        multiply(&rom->sample->metric, rows, rom->tangent + i * rom->width, rom->projector + i * rows);
    for (int j = 0; j < p; j++) {
        multiply(&rom->sample->mass, rows, rom->tangent + j * rom->width, rom->weighted);
        for (int i = 0; i < p; i++)
            rom->matrix[i * p + j] = dot(rom->projector + i * rows, rom->weighted, rows);
    }
    return divide(rom->matrix, p, rom->projector, rows) ? NULL : SINGULAR;
}

const char *fastrom_enter(fastrom_instance *rom, int region) {
    const fastrom_model *model = rom->model;
    rom->scalars[REGION] = region;
    rom->sample = &model->samples[region];
    rom->width = rom->sample->view.function.n_states;
    rom->tangent = is_curved(model) ? rom->decoded_tangent : rom->sample->view.basis;
    return is_curved(model) || model->is_lspg ? NULL : make_projector(rom);
}

/* u and v at a record's latent state and time. */
static const char *evaluate(fastrom_instance *rom, const record *at, int with_slopes) {
    const fastrom_model *model = rom->model;
    const fastrom_sample *sample = rom->sample;
    int p = model->n_free, rows = rom->rows;
    const double *reference = rom->references + (int)rom->scalars[REGION] * rom->features;
    double *f = model->is_lspg ? at->velocity : rom->f;
    copy(rom->x, reference, rom->width);
    fastrom_decode(rom, &sample->view, at->latent, rom->x, rom->decoded_tangent);
    fastrom_run(&rom->physics, &sample->view.function, rom->mu, *at->time, at->inputs, rom->x, f,
                with_slopes);
    if (model->is_lspg) multiply(&sample->mass, rows, rom->x, at->state);
    double size = weighted_norm(rom, model->is_lspg ? at->state : rom->x);
    if (!isfinite(size + dot(f, f, rows))) return NOT_FINITE;
    rom->scalars[SCALE] = fmax(rom->scalars[SCALE], size);
    if (model->is_lspg) return NULL;
    if (is_curved(model) && make_projector(rom)) return SINGULAR;
    copy(at->state, at->latent, p);
    for (int j = 0; j < p; j++) at->velocity[j] = dot(rom->projector + j * rows, f, rows);
    return NULL;
}

/* out = M J direction */
static void lift_direction(fastrom_instance *rom, const double *direction, int width, double *out) {
    clear(rom->pulled, width);
    for (int j = 0; j < rom->model->n_free; j++)
        add_scaled(direction[j], rom->tangent + j * rom->width, rom->pulled, width);
    multiply(&rom->sample->mass, rom->rows, rom->pulled, out);
}

/* What of f the latent velocity leaves out. */
static void measure_galerkin_misfit(fastrom_instance *rom, const double *velocity) {
    lift_direction(rom, velocity, rom->sample->mass.values ? rom->width : rom->rows, rom->residual);
    add_scaled(-1, rom->f, rom->residual, rom->rows);
    rom->misfit = weighted_norm(rom, rom->residual);
}

const char *fastrom_evaluate(fastrom_instance *rom, const record *at) {
    const char *cause = evaluate(rom, at, 0);
    rom->misfit = 0;
    if (!cause && !rom->model->is_lspg) measure_galerkin_misfit(rom, at->velocity);
    return cause;
}

/* Rows of very different sizes, as penalties give, drown the others in the normal equations. The
 * derivatives then become Q of their factors Q R, and the inverse that of R. */
static int orthogonalise(fastrom_instance *rom) {
    int p = rom->model->n_free, rows = rom->rows;
    clear(rom->matrix, p * p);
    for (int j = 0; j < p; j++) {
        double *column = rom->derivatives + j * rows;
        for (int k = 0; k < 2 * j; k++) { /* Once leaves the large rows' round-off. */
            const double *earlier = rom->derivatives + k % j * rows;
            multiply(&rom->sample->metric, rows, column, rom->pulled);
            double share = dot(earlier, rom->pulled, rows);
            add_scaled(-share, earlier, column, rows);
            rom->matrix[k % j * p + j] += share;
        }
        multiply(&rom->sample->metric, rows, column, rom->pulled);
        double length = rom->matrix[j * p + j] = sqrt(dot(column, rom->pulled, rows));
        for (int i = 0; i < rows; i++) column[i] /= length;
        for (int i = 0; i < p; i++) rom->inverse[j * p + i] = i == j;
    }
    return divide(rom->matrix, p, rom->inverse, p) ? ORTHOGONAL : 0;
}

static const char *renew_matrix(fastrom_instance *rom, double beta) {
    int p = rom->model->n_free, rows = rom->rows, is_lspg = rom->model->is_lspg;
    double *derivatives = rom->derivatives, *row = rom->pulled;
    fastrom_push(&rom->physics, rom->tangent, p, derivatives);
    for (int j = 0; j < p && is_lspg; j++) {
        multiply(&rom->sample->mass, rows, rom->tangent + j * rom->width, row);
        for (int i = 0; i < rows; i++)
            derivatives[j * rows + i] = row[i] - beta * derivatives[j * rows + i];
    }
    for (int i = 0; i < p; i++) {
        if (is_lspg) multiply(&rom->sample->metric, rows, derivatives + i * rows, row);
        for (int j = 0; j < (is_lspg ? i + 1 : p); j++) {
            double product = dot(is_lspg ? row : rom->projector + i * rows, derivatives + j * rows, rows);
            rom->matrix[i * p + j] = is_lspg ? product : (i == j) - beta * product;
            if (is_lspg) rom->matrix[j * p + i] = product;
        }
        for (int k = 0; k < rows; k++) row[k] = rom->sample->convergence_weights[k] * rom->tangent[i * rom->width + k];
        for (int j = 0; j <= i; j++)
            rom->tangent_gram[i * p + j] = rom->tangent_gram[j * p + i] =
                dot(row, rom->tangent + j * rom->width, rows);
        for (int j = 0; j < p; j++) rom->inverse[i * p + j] = i == j;
    }
    rom->scalars[KEPT_BETA] = beta;
    for (int i = 0; i < p; i++) rom->spare[i] = rom->matrix[i * p + i];
    int is_sound = divide(rom->matrix, p, rom->inverse, p);
    for (int i = 0; i < p && is_lspg; i++) {
        double condition = rom->spare[i] * rom->inverse[i * p + i];
        is_sound &= condition > 0 && condition < WORST_CONDITION;
    }
    rom->scalars[HAS_MATRIX] = is_sound || !is_lspg ? is_sound : orthogonalise(rom);
    return rom->scalars[HAS_MATRIX] != 0 ? NULL : SINGULAR;
}

/* The merit, and the equations that are to vanish. */
static const char *linearise(fastrom_instance *rom, const record *at, double beta, int renew) {
    int p = rom->model->n_free, rows = rom->rows, is_lspg = rom->model->is_lspg;
    renew |= rom->scalars[HAS_MATRIX] == ORTHOGONAL;
    const char *cause = evaluate(rom, at, renew || is_lspg);
    if (cause || (renew && (cause = renew_matrix(rom, beta)))) return cause;
    double *residual = is_lspg ? rom->residual : rom->gradient;
    for (int i = 0; i < rom->n_equations; i++)
        residual[i] = at->state[i] - beta * at->velocity[i] + rom->known[i];
    if (is_lspg) multiply(&rom->sample->metric, rows, residual, rom->weighted);
    rom->merit = dot(residual, is_lspg ? rom->weighted : residual, rom->n_equations);
    if (is_lspg && !renew) {
        fastrom_pull(&rom->physics, rom->weighted, rom->pulled);
        for (int i = 0; i < rom->width; i++) rom->pulled[i] *= -beta;
        add_transposed(&rom->sample->mass, rows, rom->weighted, rom->pulled);
    }
    for (int j = 0; j < p && is_lspg; j++)
        rom->gradient[j] = renew ? dot(rom->derivatives + j * rows, rom->weighted, rows)
                                 : dot(rom->tangent + j * rom->width, rom->pulled, rom->width);
    return isfinite(rom->merit) ? NULL : NOT_FINITE;
}

/* Broyden's update supplies the curvature of the manifold, which Galerkin's matrix leaves out. */
static void correct_inverse(fastrom_instance *rom, double length) {
    int p = rom->model->n_free;
    double *change = rom->last_gradient, *miss = rom->update, *row = rom->spare;
    for (int i = 0; i < p; i++) change[i] = rom->gradient[i] - change[i];
    clear(row, p);
    for (int i = 0; i < p; i++) {
        miss[i] = length * rom->direction[i] - dot(rom->inverse + i * p, change, p);
        add_scaled(rom->direction[i], rom->inverse + i * p, row, p);
    }
    double scale = 1 / dot(row, change, p);
    for (int i = 0; i < p && isfinite(scale); i++) add_scaled(scale * miss[i], row, rom->inverse + i * p, p);
}

static void find_update(fastrom_instance *rom) {
    int p = rom->model->n_free;
    double square = 0;
    for (int i = 0; i < p; i++) rom->update[i] = -dot(rom->inverse + i * p, rom->gradient, p);
    for (int i = 0; i < p; i++) square += rom->update[i] * dot(rom->tangent_gram + i * p, rom->update, p);
    rom->size = sqrt(fabs(square));
}

/* The last update is taken on the linearisation, without another evaluation. */
static const char *finish(fastrom_instance *rom, const record *at, double beta) {
    const fastrom_model *model = rom->model;
    int p = model->n_free, rows = rom->rows;
    add_scaled(1, rom->update, at->latent, p);
    if (!model->is_lspg) {
        measure_galerkin_misfit(rom, at->velocity);
        copy(at->state, at->latent, p);
        for (int i = 0; i < p; i++) {
            double implied = (at->state[i] + rom->known[i]) / beta;
            if (fabs(implied - at->velocity[i]) > 1e-14 * fabs(rom->known[i] / beta))
                at->velocity[i] = implied;
        }
        return NULL;
    }
    double gain = rom->scalars[HAS_MATRIX] == ORTHOGONAL ? dot(rom->gradient, rom->gradient, p)
                                                         : -dot(rom->gradient, rom->update, p);
    rom->misfit = sqrt(fmax(rom->merit - gain, 0));
    int is_whole = model->uses_velocities || rom->sample->mass.values;
    lift_direction(rom, rom->update, is_whole ? rom->width : rows, rom->residual);
    add_scaled(1, rom->residual, at->state, rows);
    if (model->uses_velocities) {
        fastrom_push(&rom->physics, rom->pulled, 1, rom->residual);
        add_scaled(1, rom->residual, at->velocity, rows);
    }
    return NULL;
}

/* Starts from the record's latent state. Updates that shrink by a factor c leave c / (1 - c) of
 * the last one to go, and the first goes by the factor of earlier stages. */
const char *fastrom_solve(fastrom_instance *rom, const record *at, double beta) {
    const fastrom_model *model = rom->model;
    double *s = rom->scalars;
    int p = model->n_free, halvings = 0;
    double precision = is_curved(model) ? model->round_offs * 1.2e-7 : 2.2e-16;
    double fastest = is_curved(model) ? 1e-3 : 0.01;
    int is_stale = s[HAS_MATRIX] == 0 || fabs(beta - s[KEPT_BETA]) > 0.02 * beta;
    const char *cause = linearise(rom, at, beta, is_curved(model) || is_stale);
    if (cause) return cause;
    find_update(rom);
    double rate = fmax(s[RATE] * fmax(1, rom->size / s[RATE_SIZE]), fastest);
    if (rom->size * fmin(rate, 1) <= model->tolerance) {
        s[RATE] = fmin(1, fmax(s[RATE], fastest) * 1.1);
        return finish(rom, at, beta);
    }
    double merit = 0, size = 0, length = 1;
    int is_slow = 0;
    for (int count = 1; count < MOST_EVALUATIONS; count++) {
        if (halvings == 0) {
            merit = rom->merit, size = rom->size, length = 1;
            copy(rom->base, at->latent, p);
            copy(rom->direction, rom->update, p);
            copy(rom->last_gradient, rom->gradient, p);
        }
        for (int i = 0; i < p; i++) at->latent[i] = rom->base[i] + length * rom->direction[i];
        int uses_secants = is_curved(model) && !model->is_lspg;
        int renew = uses_secants ? halvings > 0 : is_curved(model) || is_slow;
        if (!(cause = linearise(rom, at, beta, renew))) {
            if (uses_secants && !renew && size > 30 * precision) correct_inverse(rom, length);
            find_update(rom);
        }
        double contraction = rom->size / size, noise = precision * s[SCALE] * sqrt(merit);
        int is_round_off = !cause && fmax(rom->size, size) <= 1e3 * precision;
        int is_better = !cause && (rom->merit <= merit + noise * model->is_lspg || is_round_off ||
                                   rom->size <= model->tolerance);
        is_slow = !is_better || contraction > 0.1;
        if (!is_better && ++halvings <= MOST_HALVINGS) {
            length /= 2;
            continue;
        }
        if (!is_better) /* At a kink or at round-off, no length may lower the merit. */
            return cause ? cause
                   : rom->size <= sqrt(precision) ? finish(rom, at, beta)
                                                  : "no update lowers the residual";
        rate = contraction < 0.5 && halvings == 0 ? contraction / (1 - contraction) : 1;
        if (count == 1) s[RATE] = rate, s[RATE_SIZE] = size;
        if (rom->size * fmax(rate, fastest) <= model->tolerance || (is_round_off && contraction > 0.9))
            return finish(rom, at, beta);
        halvings = 0;
    }
    return "the iteration does not converge";
}
