/* What the parts of the runtime share. From the host's call down, the parts are:
 *
 *     fastrom.c             the functions of fastrom.h; it divides a host's step into the model's
 *     fastrom_memory.c      an instance's arrays
 *     fastrom_trust.c       the error estimate and the warnings
 *     fastrom_fitted.c      a step of a fitted rule
 *     fastrom_time.c        a step of a projection, as one or more stages
 *     fastrom_newton.c      the nonlinear solver of a stage
 *     fastrom_lspg.c        the equations of a stage, for LSPG
 *     fastrom_galerkin.c    the same for Galerkin
 *     fastrom_projection.c  what those two share
 *     fastrom_decoder.c     the decoder g(z), and its Jacobian J
 *     fastrom_program.c     the interpreter of traced functions
 *
 * Every stage is one equation for the latent state z, with a state u and a velocity v:
 *
 *     r(z) = u(z) - beta v(z) + past_terms = 0
 *
 * A projection moves only the first n_free latent coordinates, and p counts those.
 * A function that returns text returns the cause of a failure, or NULL.
 * An FMU compiles all these files as one, so even static names must differ between them.
 */
#ifndef FASTROM_INTERNAL_H
#define FASTROM_INTERNAL_H

/* At -O2, GCC does not vectorise loops whose length it does not know. */
#if defined(__GNUC__) && !defined(__clang__) && defined(__OPTIMIZE__) && !defined(__OPTIMIZE_SIZE__)
#pragma GCC optimize("O3")
#endif

#include <math.h>
#include <string.h>

#include "fastrom_algebra.h"
#include "fastrom_data.h"

enum {
    LANES = 4,           /* Jacobian-vector products in one pass through a program */
    RING = 5,            /* steps in memory: four finished ones, and the one being solved */
    WINDOW = 4,          /* knots of a fitted rule in memory, which is enough for a cubic */
    MESSAGE_LENGTH = 256 /* in bytes */
};

#define CAUSE_NOT_FINITE "the model is not finite here"
#define CAUSE_SINGULAR "the reduced Jacobian is singular"

/* The places in `scalars`, the numbers at the head of an instance's state. */
enum {
    STAMP,               /* the model's own */
    N_STEPS,             /* the number of finished steps */
    REGION,              /* of the manifold, whose sample is in use */
    START_TIME,          /* of the solve */
    STATE_NORM,          /* the largest so far */
    INDICATOR,           /* of the error: the sum of each step's relative residual or uncertainty */
    TIME_IN_OTHER_STEPS, /* spent in steps longer than the checked ones */
    WARNINGS,            /* a bit for each kind that has been raised */
    RATE,                /* of convergence, when last measured */
    RATE_SIZE,           /* the size of the update that it was measured on */
    INVERSE_BETA,        /* the beta that `inverse` was found for */
    INVERSE_KIND,        /* NO_INVERSE, or another of that list */
    IS_PAST_EVALUATED,   /* whether the past steps have their u and v */
    NEWEST_KNOT,         /* the number of a fitted rule's last knot */
    TIME_REMAINDER,      /* what rounding has left out of the time */
    N_SCALARS
};

/* What an instance's `inverse` holds. */
enum {
    NO_INVERSE,
    REUSABLE_INVERSE, /* that of the iteration's matrix */
    INVERSE_OF_R      /* that of a QR factor, which serves only the point that it was found at */
};

/* A step or a stage. For LSPG, u and v are M x and f on the sampled rows. For Galerkin they are z
 * and the latent velocity. */
typedef struct {
    double *time;     /* one number */
    double *inputs;   /* [input] */
    double *latent;   /* [latent]: z */
    double *state;    /* [equation]: u */
    double *velocity; /* [equation]: v */
} stage_record;

/* The working arrays in which a program runs. */
typedef struct {
    const fastrom_program *prepared; /* the last one run, whose fixed nodes are up to date */
    double *values;                  /* [slot] */
    double *derivatives;             /* [operand]: of each node by each operand, or NULL */
    double *tangents;                /* [slot][LANES]: room for products with the Jacobian */
} interpreter;

/* One solve of a model. Only fastrom_memory.c knows where its arrays are. */
struct fastrom_instance {
    const fastrom_model *model;   /* shared, and never changed */
    const fastrom_sample *sample; /* of the current region */
    int status;                   /* of the last call */
    int state_size;               /* in doubles */
    int width;                    /* the number of unknowns that the sample reads */
    int n_rows;                   /* the number of rows that it evaluates */
    int n_equations;              /* the length of r: n_rows for LSPG, and p for Galerkin */
    int stride;                   /* a length, in whole blocks, that any view or layer fits in */
    char message[MESSAGE_LENGTH]; /* the cause of the last failure */
    char warning[MESSAGE_LENGTH]; /* the last warning */

    /* These are one block of memory, which is the state that a host saves. */
    double *scalars;         /* [N_SCALARS] */
    double *mu;              /* [parameter] */
    double *inverse;         /* [p][p]: it takes `equations` to minus the update */
    double *tangent_gram;    /* [p][p]: J^T diag(convergence_weights) J, the norm of updates */
    double *knots;           /* [WINDOW][latent + 1]: a fitted rule's z, and its indicator */
    double *beginning;       /* the results of a fitted rule's `begin` */
    stage_record ring[RING]; /* the last steps; see `past` */

    stage_record *stages; /* the inner stages of the current step */

    interpreter dynamics;  /* runs the sample's velocity, or a fitted rule's `advance` */
    interpreter auxiliary; /* runs starts, outputs and probes, without derivatives */
    interpreter head;      /* runs a coordinate decoder's head */
    interpreter trunk;     /* runs its trunk */

    /* The decoder. A jet is a value, and then its derivative by each latent coordinate. */
    double *code;             /* the jet of the trunk's argument: a code and a position */
    double *channels;         /* the jet of the trunk's result */
    float *activations[2];    /* [1 + latent][stride]: the jets before and after a layer */
    double *references;       /* [view][stride]: x_ref */
    double *decoded_tangents; /* [latent][unknown]: J at the last decoded point */
    const double *tangents;   /* those, or the sample's basis if the decoder is linear */

    /* The equations at the current point. Vectors have room for `stride` numbers. */
    double *x;                 /* the unknowns of a view */
    double *f;                 /* the results of a program, such as the velocity */
    double *past_terms;        /* the part of r that earlier stages fix */
    double *residual;          /* on the sampled rows */
    double *weighted_residual; /* W r */
    double *scratch;           /* for any function's own use */
    double *jvps;              /* [p][row]: (df/dx) J, which LSPG turns into its test basis */
    double *pseudo_inverse;    /* [p][row]: Galerkin's J^+ */
    double *matrix;            /* [p][p]: the next one to invert */

    /* The nonlinear solver. Each vector is [p]. */
    double *equations;      /* what is to vanish: Psi^T W r for LSPG, and r for Galerkin */
    double *update;         /* proposed at the current point */
    double *base;           /* the point where the line search started */
    double *direction;      /* the update that was proposed there */
    double *base_equations; /* `equations` there */
    double *latent_scratch; /* for any function's own use */
    double merit;           /* the squared norm of r, which the line search lowers */
    double misfit;          /* what the last stage leaves of the sampled equations */
    double update_size;     /* relative to each unknown's own scale */
};

/* The slot of a program's first unknown. */
static inline int first_state(const fastrom_program *program) {
    return 2 + program->n_parameters + program->n_inputs;
}

/* The number of values that a run of a program holds. */
static inline int n_slots(const fastrom_program *program) {
    return first_state(program) + program->n_states + program->n_nodes;
}

/* Whether the decoder is a function of z and of a position. */
static inline int has_coordinate_decoder(const fastrom_model *model) {
    return model->trunk.n_outputs > 0;
}

/* Whether the decoder's Jacobian depends on z. */
static inline int is_curved(const fastrom_model *model) {
    return model->n_layers > 0 || has_coordinate_decoder(model);
}

/* The views are numbered: each region's sample, then the outputs, then the probes. */
static inline int n_views(const fastrom_model *model) {
    return model->n_regions + 2;
}

/* The view of that number. */
static inline const fastrom_view *view_of(const fastrom_model *model, int number) {
    if (number < model->n_regions) {
        return &model->samples[number].view;
    }
    return number == model->n_regions ? &model->outputs : &model->probes;
}

/* The step that was finished `lag` steps ago. The one being solved has a lag of -1. */
static inline const stage_record *past(const fastrom_instance *rom, int lag) {
    return &rom->ring[((long long)rom->scalars[N_STEPS] + RING - lag) % RING];
}

/* Each of these is described where it is defined. */

/* fastrom_memory.c */
FASTROM_API int fastrom_allocate(fastrom_instance *rom);
FASTROM_API void fastrom_release(fastrom_instance *rom);

/* fastrom_trust.c */
FASTROM_API void fastrom_raise_warnings(fastrom_instance *rom);

/* fastrom_fitted.c */
FASTROM_API void fastrom_fitted_start(fastrom_instance *rom);
FASTROM_API const char *fastrom_fitted_step(fastrom_instance *rom, double to, double host_step,
                                            const double *inputs);

/* fastrom_time.c */
FASTROM_API const char *fastrom_projected_step(fastrom_instance *rom, double to,
                                               const double *inputs);

/* fastrom_newton.c */
FASTROM_API const char *fastrom_solve(fastrom_instance *rom, const stage_record *at, double beta);

/* fastrom_lspg.c */
FASTROM_API const char *fastrom_lspg_evaluate(fastrom_instance *rom, const stage_record *at);
FASTROM_API const char *fastrom_lspg_linearise(fastrom_instance *rom, const stage_record *at,
                                               double beta, int renews_inverse);
FASTROM_API void fastrom_lspg_finish(fastrom_instance *rom, const stage_record *at);

/* fastrom_galerkin.c */
FASTROM_API const char *fastrom_find_pseudo_inverse(fastrom_instance *rom);
FASTROM_API const char *fastrom_galerkin_evaluate(fastrom_instance *rom, const stage_record *at);
FASTROM_API const char *fastrom_galerkin_linearise(fastrom_instance *rom, const stage_record *at,
                                                   double beta, int renews_inverse);
FASTROM_API void fastrom_galerkin_finish(fastrom_instance *rom, const stage_record *at,
                                         double beta);

/* fastrom_projection.c */
FASTROM_API const char *fastrom_enter_region(fastrom_instance *rom, int region);
FASTROM_API void fastrom_run_sample(fastrom_instance *rom, const stage_record *at, double *f,
                                    int with_derivatives);
FASTROM_API double fastrom_diagonal_norm(fastrom_instance *rom, const double *vector);
FASTROM_API const char *fastrom_check_state(fastrom_instance *rom, const double *state,
                                            const double *f);
FASTROM_API void fastrom_stage_residual(const fastrom_instance *rom, const stage_record *at,
                                        double beta, double *out);
FASTROM_API void fastrom_lift(const fastrom_instance *rom, const double *direction, int count,
                              double *out);
FASTROM_API void fastrom_find_tangent_gram(fastrom_instance *rom);

/* fastrom_decoder.c */
FASTROM_API void fastrom_decode(fastrom_instance *rom, const fastrom_view *view, const double *z,
                                double *x, double *tangents);

/* fastrom_program.c */
enum { VALUES_ONLY, WITH_DERIVATIVES }; /* the last argument of fastrom_run */
FASTROM_API void fastrom_run(interpreter *work, const fastrom_program *program, const double *mu,
                             double t, const double *inputs, const double *x, double *out,
                             int with_derivatives);
FASTROM_API void fastrom_jvps(interpreter *work, const double *directions, int count, double *out);
FASTROM_API void fastrom_vjp(interpreter *work, const double *left, double *out);

#endif
