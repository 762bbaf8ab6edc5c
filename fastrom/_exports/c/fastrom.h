/* A reduced model exported by fastrom. Compile every .c file beside this one, and link with libm.
 *
 * Instances share nothing, so each may have its own thread. Only fastrom_create allocates.
 * All arguments are doubles, ints and pointers, which Fortran passes with ISO_C_BINDING.
 * Do not compile with -ffast-math, which removes the checks for NaN.
 */
#ifndef FASTROM_H
#define FASTROM_H

#ifndef FASTROM_API
#define FASTROM_API
#endif

#ifdef __cplusplus
extern "C" {
#endif

typedef struct fastrom_model fastrom_model; /* from the function in the model's own header */
typedef struct fastrom_instance fastrom_instance;

enum {
    FASTROM_OK = 0,
    FASTROM_WARNING = 1, /* The results are there, but outside what was trained or checked. */
    FASTROM_FAILED = 2   /* The instance stays at its last finished step. */
};

/* At time 0, with the middle of each parameter's trained range. NULL if memory is short. */
FASTROM_API fastrom_instance *fastrom_create(const fastrom_model *model);
FASTROM_API void fastrom_destroy(fastrom_instance *rom);

/* Start again from the initial state of mu, at the given time. Returns a status. */
FASTROM_API int fastrom_set_parameters(fastrom_instance *rom, const double *mu, double time);

/* Advance by dt, in as many steps as the model needs, holding the inputs. They are NULL for a
 * model that has none. Returns a status. */
FASTROM_API int fastrom_step(fastrom_instance *rom, double dt, const double *inputs);

/* Write the model's outputs, or the unknowns that were exported as probes. Return a status; a
 * value that is not finite fails, and nothing is written. */
FASTROM_API int fastrom_outputs(fastrom_instance *rom, double *outputs);
FASTROM_API int fastrom_probes(fastrom_instance *rom, double *probes);

FASTROM_API double fastrom_time(const fastrom_instance *rom);

/* The last call's status, and its cause. A warning stays until the instance starts again. */
FASTROM_API int fastrom_status(const fastrom_instance *rom);
FASTROM_API const char *fastrom_message(const fastrom_instance *rom);

/* Of the relative error so far. It is -1 for a model that was never calibrated. */
FASTROM_API double fastrom_error_estimate(const fastrom_instance *rom);

/* The state is this many doubles. Any instance of the same export continues from it exactly. */
FASTROM_API int fastrom_state_size(const fastrom_instance *rom);
FASTROM_API void fastrom_get_state(const fastrom_instance *rom, double *state);
FASTROM_API int fastrom_set_state(fastrom_instance *rom, const double *state);

#ifdef __cplusplus
}
#endif
#endif
