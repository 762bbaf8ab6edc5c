/* The form of a model's data, which the generated file fills in.
 *
 * The state of the full model is x = x_ref + g(z), where z is the latent state and g the decoder.
 * A comment such as [latent][unknown] gives the shape of a flat array, the last index fastest.
 */
#ifndef FASTROM_DATA_H
#define FASTROM_DATA_H

#include <stdint.h>

#include "fastrom.h"

/* A traced function of (t, mu, inputs, state): a list of nodes, each an operation on earlier slots.
 * Slot 0 holds 1. Then come t, mu, the inputs, the state, and one slot for each node. */
typedef struct {
    int n_parameters;         /* the length of mu */
    int n_inputs;             /* the number of inputs */
    int n_states;             /* the length of the state that it reads */
    int n_nodes;              /* the number of operations */
    int n_outputs;            /* the number of results */
    int n_tables;             /* the length of `tables` */
    int n_fixed;              /* the number of leading nodes that depend on mu alone */
    const uint8_t *ops;       /* [node]: its operation */
    const uint32_t *indptr;   /* [node + 1]: each node's range of `operands` and `weights` */
    const uint32_t *operands; /* the slots that the nodes read */
    const uint32_t *outputs;  /* [output]: the slot of each result */
    const double *weights;    /* the coefficient of each operand of a linear node */
    const double *tables;     /* piecewise linear functions, one after another */
} fastrom_program;

/* A layer's activation function. */
enum { FASTROM_IDENTITY, FASTROM_TANH, FASTROM_SILU, FASTROM_ELU };

/* A layer computes this many outputs at a time, and its arrays are padded to whole blocks. */
enum { FASTROM_BLOCK = 16 };

/* A dense layer of the decoder's network. */
typedef struct {
    int n_inputs;         /* the width of the layer before */
    int n_outputs;        /* its own width, without the padding */
    int activation;       /* FASTROM_IDENTITY, or another of that list */
    const float *weights; /* [block][input][output in the block] */
    const float *bias;    /* [output], or NULL */
} fastrom_layer;

/* A matrix in compressed sparse rows. */
typedef struct {
    const uint32_t *indptr;  /* [row + 1]: each row's range of entries; NULL if it is diagonal */
    const uint32_t *indices; /* [entry]: its column */
    const double *values;    /* [entry]; NULL for the identity */
} fastrom_matrix;

/* A function of a few unknowns of x, with the part of the decoder that gives those unknowns.
 * That part is `lift` after a network, `basis` for a linear decoder, and the last three fields for
 * a coordinate decoder. */
typedef struct {
    fastrom_program function; /* the sampled velocity, the outputs or the probes */
    fastrom_program start;    /* from mu to the initial state on these unknowns */
    fastrom_layer lift;       /* from the network's last layer to these unknowns */
    const double *basis;      /* [latent][unknown] */
    int n_points;             /* the number of positions to decode */
    const double *points;     /* [point][axis] */
    fastrom_matrix spread;    /* from each channel of each point to the unknowns */
} fastrom_view;

/* The model's equations on the sampled rows, which are the first of the view's unknowns. */
typedef struct {
    fastrom_view view;                 /* its function is the velocity f */
    fastrom_matrix metric;             /* W, in which residuals are measured */
    fastrom_matrix mass;               /* M, from the view's unknowns to the rows */
    const double *diagonal;            /* [row]: the diagonal of W */
    const double *convergence_weights; /* [row]: they make a change of the state relative */
} fastrom_sample;

/* A stage of a Runge-Kutta method. Index 0 is the start of the step, and index i its i-th stage:
 *
 *     x = sum_i states[i] x_i + dt (sum_i velocities[i] f_i + implicit f(x))
 */
typedef struct {
    double offset;            /* the stage is at t + offset dt */
    double implicit;          /* the coefficient of its own velocity */
    int n_states;             /* the length of `states` */
    int n_velocities;         /* the length of `velocities` */
    const double *states;     /* the coefficients of earlier states */
    const double *velocities; /* the coefficients of earlier velocities */
} fastrom_stage;

/* A Runge-Kutta method in Shu-Osher form. */
typedef struct {
    int n_stages;                /* the length of `stages` */
    const fastrom_stage *stages; /* the last one is the new state */
} fastrom_tableau;

/* A piecewise linear function. */
typedef struct {
    int count;       /* the number of points, or 0 if there is no curve */
    const double *x; /* [point], increasing */
    const double *y; /* [point] */
} fastrom_curve;

/* The family of a time scheme. */
enum { FASTROM_ONE_STEP, FASTROM_BDF, FASTROM_ADAMS };

/* A reduced model. Its rule is either a projection of sampled equations, or a fitted step. */
struct fastrom_model {
    double stamp;                 /* a hash, which tells this export's states from others' */
    int dim;                      /* the length of z */
    int n_parameters;             /* the length of mu */
    int n_inputs;                 /* the number of inputs */
    int is_lspg;                  /* whether the projection is LSPG, and not Galerkin */
    int n_free;                   /* the leading latent coordinates that a projection moves */
    double round_offs;            /* the decoder's noise, in units of its last digit */
    const double *initial_latent; /* [latent]: z at the start */
    const double *default_mu;     /* [parameter]: the middle of the trained range */
    const double *default_inputs; /* [input]: likewise */

    int n_layers;                  /* 0 for a linear or a coordinate decoder */
    int n_regions;                 /* parts of the manifold with a sample each; 0 if fitted */
    const fastrom_layer *layers;   /* [layer]: the decoder's network */
    const fastrom_sample *samples; /* [region] */
    const double *regions;         /* [region + 1][latent]: centres, then the unit of distance */
    fastrom_view outputs;          /* what fastrom_outputs reads */
    fastrom_view probes;           /* what fastrom_probes reads */

    /* A coordinate decoder. It gives whole states, so x_ref is 0, and `begin` gives the first z. */
    fastrom_program head;  /* from z to a code */
    fastrom_program trunk; /* from that code and a position to each channel there */

    /* A fitted rule. It takes whole steps of dt, and interpolates between them. */
    int is_fitted;           /* whether this is the model's rule */
    int last_knot;           /* the number of whole steps in the fitted span */
    fastrom_program begin;   /* from mu to the first z, and the corrections of the opening steps */
    fastrom_program advance; /* from z to the next z, and the growth of the error indicator */

    /* The time scheme. A fitted rule has only dt. */
    int family;              /* FASTROM_ONE_STEP, or another of that list */
    int steps_used;          /* the number of past steps that its formula reads */
    int uses_velocities;     /* whether it reads the velocities of earlier stages */
    int n_knots;             /* the length of `knots` */
    fastrom_tableau start;   /* for a one-step scheme, and for the first steps of any other */
    fastrom_tableau restart; /* for a step after a jump in their length */
    double dt;               /* the longest step; with `knots`, that after the last of them */
    double tolerance;        /* of the nonlinear solver */
    const double *knots;     /* the times to step on, or NULL for equal steps */

    /* What was trained and checked. Each range is a lowest and a highest value, or NULL. */
    const double *mu_range;     /* [parameter][2] */
    const double *input_range;  /* [input][2] */
    const double *latent_range; /* [latent][2] */
    const double *time_range;   /* [2] */
    const double *step_range;   /* [2] */
    int is_other_scheme;        /* whether the scheme differs from the checked one */

    /* The calibration of the error estimate. Both axes of each curve are logarithms. */
    fastrom_curve errors;          /* the error, by the error indicator */
    fastrom_curve residual_shifts; /* the indicator over its final value, by the duration */
    fastrom_curve error_shifts;    /* the error over its final value, by the duration */
    double largest_error;          /* a larger estimate raises a warning */
};

#endif
