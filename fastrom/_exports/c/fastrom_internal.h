/* What the parts of the runtime share. */
#ifndef FASTROM_INTERNAL_H
#define FASTROM_INTERNAL_H

/* At -O2, GCC does not vectorise loops whose length it does not know. */
#if defined(__GNUC__) && !defined(__clang__) && defined(__OPTIMIZE__) && !defined(__OPTIMIZE_SIZE__)
#pragma GCC optimize("O3")
#endif

#include <math.h>
#include <string.h>

#include "fastrom_data.h"

enum { LANES = 4, RING = 5, WINDOW = 4, MESSAGE_LENGTH = 256 };

/* The numbers at the head of a state. */
enum {
    STAMP, N_STEPS, REGION, START_TIME, SCALE, RESIDUAL, TIME_IN_OTHER_STEPS, DOUBTS,
    RATE, RATE_SIZE, KEPT_BETA, HAS_MATRIX, HAS_START, NEWEST_KNOT, TIME_REMAINDER, N_SCALARS
};

/* A finished step or stage. For LSPG, state and velocity are M x and f on the sampled rows, and
 * for Galerkin the latent ones. */
typedef struct {
    double *time, *inputs, *latent, *state, *velocity;
} record;

/* A program's working arrays. */
typedef struct {
    const fastrom_program *prepared; /* whose fixed nodes are up to date */
    double *values, *slopes, *tangents;
} machine;

struct fastrom_instance {
    const fastrom_model *model;
    const fastrom_sample *sample;
    int status, state_size, width, rows, n_equations, features;
    char message[MESSAGE_LENGTH], warning[MESSAGE_LENGTH];

    /* One block, which is the state. */
    double *scalars, *mu, *inverse, *tangent_gram;
    double *knots; /* of a fitted rule: [WINDOW][z, and the indicator so far] */
    double *beginning; /* and the results of its `begin` */
    record ring[RING];

    record *stages;
    machine physics, reading, head, trunk;
    double *code, *channels; /* each a value, and then its derivatives by z */
    double *references; /* [view][width] */
    float *activations[2];
    const double *tangent; /* [latent][unknown] */
    double *x, *decoded_tangent, *f, *residual, *weighted, *pulled, *derivatives, *known;
    double *projector, *matrix, *gradient, *update, *base, *direction, *last_gradient, *spare;
    double merit, misfit, size;
};

static inline double dot(const double *a, const double *b, int n) {
    double sums[8] = {0}, total = 0;
    int i = 0;
    for (; i + 8 <= n; i += 8)
        for (int k = 0; k < 8; k++) sums[k] += a[i + k] * b[i + k];
    for (; i < n; i++) total += a[i] * b[i];
    for (int k = 0; k < 8; k++) total += sums[k];
    return total;
}

static inline void add_scaled(double a, const double *restrict x, double *restrict y, int n) {
    if (a != 0)
        for (int i = 0; i < n; i++) y[i] += a * x[i];
}

static inline void copy(double *to, const double *from, int n) {
    if (n > 0) memmove(to, from, (size_t)n * sizeof *to);
}

static inline void clear(double *x, int n) { memset(x, 0, (size_t)n * sizeof *x); }

static inline int first_state(const fastrom_program *p) {
    return 2 + p->n_parameters + p->n_inputs;
}

static inline int n_slots(const fastrom_program *p) {
    return first_state(p) + p->n_states + p->n_nodes;
}

static inline int is_pointwise(const fastrom_model *model) { return model->trunk.n_outputs > 0; }

static inline int is_curved(const fastrom_model *model) { return model->n_layers || is_pointwise(model); }

/* The step that was finished `lag` steps ago. The one being solved has a lag of -1. */
static inline const record *past(const fastrom_instance *rom, int lag) {
    return &rom->ring[((long long)rom->scalars[N_STEPS] + RING - lag) % RING];
}

/* fastrom_program.c */
FASTROM_API void fastrom_run(machine *m, const fastrom_program *p, const double *mu, double t,
                             const double *inputs, const double *x, double *out, int with_slopes);
FASTROM_API void fastrom_push(machine *m, const double *directions, int count, double *out);
FASTROM_API void fastrom_pull(machine *m, const double *left, double *out);

/* fastrom_decoder.c */
FASTROM_API void fastrom_decode(fastrom_instance *rom, const fastrom_view *view, const double *z,
                                double *x, double *tangent);

/* fastrom_projection.c. They return the cause of a failure, or NULL. */
FASTROM_API const char *fastrom_enter(fastrom_instance *rom, int region);
FASTROM_API const char *fastrom_evaluate(fastrom_instance *rom, const record *at);
FASTROM_API const char *fastrom_solve(fastrom_instance *rom, const record *at, double beta);

/* fastrom_time.c */
FASTROM_API const char *fastrom_advance(fastrom_instance *rom, double to, const double *inputs);
FASTROM_API int fastrom_nearest_region(const fastrom_model *model, const double *z);

/* fastrom_fitted.c */
FASTROM_API void fastrom_begin(fastrom_instance *rom);
FASTROM_API const char *fastrom_follow(fastrom_instance *rom, double to, double host_step, const double *inputs);

/* fastrom_trust.c */
FASTROM_API void fastrom_assess(fastrom_instance *rom);

#endif
