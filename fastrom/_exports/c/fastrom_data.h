/* The form of a model's data, which the generated file fills in. */
#ifndef FASTROM_DATA_H
#define FASTROM_DATA_H

#include <stdint.h>

#include "fastrom.h"

/* Slot 0 holds 1. Then come t, mu, the inputs, the state, and one slot for each node. */
typedef struct {
    int n_parameters, n_inputs, n_states, n_nodes, n_outputs, n_tables;
    int n_fixed; /* The first nodes depend on mu alone. */
    const uint8_t *ops;
    const uint32_t *indptr, *operands, *outputs;
    const double *weights, *tables;
} fastrom_program;

enum { FASTROM_IDENTITY, FASTROM_TANH, FASTROM_SILU, FASTROM_ELU };
enum { FASTROM_BLOCK = 16 };

/* Outputs are padded to whole blocks, and weights are [block][input][output in the block]. */
typedef struct {
    int n_inputs, n_outputs, activation;
    const float *weights, *bias;
} fastrom_layer;

/* Without `indptr` it is diagonal, and without `values` too it is the identity. */
typedef struct {
    const uint32_t *indptr, *indices;
    const double *values;
} fastrom_matrix;

/* A function of a few unknowns, and the decoder's last factor on them. */
typedef struct {
    fastrom_program function, start;
    fastrom_layer lift;  /* after a network */
    const double *basis; /* without one: [latent][unknown] */
    int n_points;        /* of a coordinate decoder */
    const double *points;
    fastrom_matrix spread; /* from each channel of each point to the unknowns */
} fastrom_view;

/* The velocity on sampled rows, which are the first of its unknowns. */
typedef struct {
    fastrom_view view;
    fastrom_matrix metric, mass;
    const double *diagonal; /* of the metric */
    const double *convergence_weights;    /* the weights in which a change of the state is relative */
} fastrom_sample;

/* x = sum_i states[i] x_i + dt (sum_i velocities[i] f_i + implicit f(x)), at t + offset dt */
typedef struct {
    double offset, implicit;
    int n_states, n_velocities;
    const double *states, *velocities;
} fastrom_stage;

typedef struct {
    int n_stages;
    const fastrom_stage *stages;
} fastrom_tableau;

typedef struct {
    int count;
    const double *x, *y;
} fastrom_curve;

enum { FASTROM_ONE_STEP, FASTROM_BDF, FASTROM_ADAMS };

struct fastrom_model {
    double stamp; /* tells this export's states from others' */
    int dim, n_parameters, n_inputs, is_lspg;
    int n_free; /* the leading latent coordinates that a projection moves */
    double round_offs; /* the decoder's noise, in units of its last digit */
    const double *initial_latent, *default_mu, *default_inputs;
    int n_layers, n_regions;
    const fastrom_layer *layers;
    const fastrom_sample *samples;
    const double *regions; /* the centres, then the unit of distance */
    fastrom_view outputs, probes;
    /* A coordinate decoder has no layers. It gives whole states, and `begin` says where they start. */
    fastrom_program head;  /* from z to a code */
    fastrom_program trunk; /* from that code and a position to each channel there */

    /* A fitted rule has no samples. It takes whole steps of dt, and interpolates between them. */
    int is_fitted, last_knot;
    fastrom_program begin;   /* from mu to z, and to what is added at equal times inside the opening */
    fastrom_program advance; /* from z, to z and the growth of the error indicator */

    int family, steps_used, uses_velocities, n_knots;
    fastrom_tableau start, restart; /* for the first steps, and after a jump in their length */
    double dt, tolerance;
    const double *knots; /* times to step on, if the steps are unequal */

    /* Each is a lowest and a highest value, or several such pairs, or NULL if it is unknown. */
    const double *mu_range, *input_range, *latent_range, *time_range, *step_range;
    int is_other_scheme;
    /* In logarithms: the error by the residual, and the shift of each by the duration. */
    fastrom_curve errors, residual_shifts, error_shifts;
    double largest_error;
};

#endif
