/* FMI 2 co-simulation around the functions of fastrom.h. The standard documents each fmi2 function.
 *
 * The generated file that includes this one defines FMU_MODEL, FMU_IDENTIFIER and FMU_GUID. Value
 * references count the parameters, the inputs, the outputs with the probes, and last the error
 * estimate. */
#include <stdio.h>
#include <stdlib.h>

#include "fastrom_internal.h"
#include "fmi2_types.h"

/* The phases of a simulation. */
enum { INITIALISING, STEPPING, ENDED };

/* The places in `progress`. */
enum {
    PHASE,           /* INITIALISING, or another of that list */
    FIRST_TIME,      /* the experiment's start time */
    STOP_TIME,       /* its stop time, or infinity */
    IS_STARTED,      /* whether the model has the current parameters and start time */
    LOGGED_WARNINGS, /* the kinds of warning that the host has been told of */
    N_PROGRESS
};

/* An instance of the FMU. Its saved state is `progress`, `variables` and the model's own state. */
typedef struct {
    fastrom_instance *rom; /* the model */
    /* The host's function for messages. */
    void (*logger)(void *, const char *, fmi2Status, const char *, const char *, ...);
    void *environment;     /* the logger's first argument */
    char *name;            /* of this instance, and the logger's second argument */
    unsigned first_input;  /* the value reference of the first input */
    unsigned first_output; /* that of the first output */
    unsigned n_variables;  /* of all kinds */
    int has_outputs;       /* whether the outputs in `variables` are of the current step */
    double *progress;      /* [N_PROGRESS], and then the variables in the same allocation */
    double *variables;     /* [value reference] */
} component;

/* Send a warning or an error to the host's log, if there is one. Returns the status. */
static fmi2Status log_status(const component *fmu, fmi2Status status, const char *text) {
    const char *category = status == fmi2Warning ? "logStatusWarning" : "logStatusError";
    if (fmu && fmu->logger) {
        /* The text is the format, since some hosts ignore the arguments. It holds no percent. */
        fmu->logger(fmu->environment, fmu->name, status, category, text);
    }
    return status;
}

/* Log an error. Returns fmi2Error. */
static fmi2Status log_error(const component *fmu, const char *text) {
    return log_status(fmu, fmi2Error, text);
}

/* The FMI status for one of fastrom.h, whose message is logged. Each kind of warning is logged
 * once, and the status stays a warning. */
static fmi2Status relay(component *fmu, int status) {
    if (status == FASTROM_FAILED) {
        return log_error(fmu, fastrom_message(fmu->rom));
    }
    double warnings = fmu->rom->scalars[WARNINGS];
    if (status == FASTROM_WARNING && fmu->progress[LOGGED_WARNINGS] != warnings) {
        log_status(fmu, fmi2Warning, fastrom_message(fmu->rom));
    }
    fmu->progress[LOGGED_WARNINGS] = warnings;
    return status == FASTROM_OK ? fmi2OK : fmi2Warning;
}

/* Give the model the parameters and the start time, unless it has them. */
static fmi2Status ensure_started(component *fmu) {
    if (fmu->progress[IS_STARTED] != 0) {
        return fmi2OK;
    }
    fmu->progress[LOGGED_WARNINGS] = 0;
    fmu->has_outputs = 0;
    const double *mu = fmu->variables;
    fmi2Status status = relay(fmu, fastrom_set_parameters(fmu->rom, mu, fmu->progress[FIRST_TIME]));
    fmu->progress[IS_STARTED] = status == fmi2Error ? 0 : 1;
    return status;
}

/* Bring the outputs, the probes and the error estimate up to date. Returns 0 if that fails. */
static int ensure_outputs(component *fmu) {
    if (fmu->has_outputs && fmu->progress[IS_STARTED] != 0) {
        return 1;
    }
    double *outputs = fmu->variables + fmu->first_output;
    double *probes = outputs + fmu->rom->model->outputs.function.n_outputs;
    if (ensure_started(fmu) == fmi2Error) {
        return 0;
    }
    if (relay(fmu, fastrom_outputs(fmu->rom, outputs)) == fmi2Error) {
        return 0;
    }
    if (relay(fmu, fastrom_probes(fmu->rom, probes)) == fmi2Error) {
        return 0;
    }
    fmu->variables[fmu->n_variables - 1] = fastrom_error_estimate(fmu->rom);
    fmu->has_outputs = 1;
    return 1;
}

/* The number of doubles in `progress` and `variables` together. */
static int wrapper_size(const component *fmu) {
    return N_PROGRESS + (int)fmu->n_variables;
}

/* The size of a saved state. */
static size_t state_bytes(const component *fmu) {
    return ((size_t)wrapper_size(fmu) + (size_t)fastrom_state_size(fmu->rom)) * sizeof(double);
}

/* A new copy of a text, or NULL if memory is short. */
static char *copy_of_text(const char *text) {
    size_t size = strlen(text) + 1;
    char *duplicate = malloc(size);
    if (duplicate) {
        memcpy(duplicate, text, size);
    }
    return duplicate;
}

EXPORTED const char *fmi2GetTypesPlatform(void) {
    return "default";
}

EXPORTED const char *fmi2GetVersion(void) {
    return "2.0";
}

EXPORTED void fmi2FreeInstance(void *instance) {
    component *fmu = instance;
    if (!fmu) {
        return;
    }
    fastrom_destroy(fmu->rom);
    free(fmu->name);
    free(fmu->progress);
    free(fmu);
}

EXPORTED fmi2Status fmi2Reset(void *instance) {
    component *fmu = instance;
    if (!fmu) {
        return fmi2Error;
    }
    const fastrom_model *model = fmu->rom->model;
    clear(fmu->progress, wrapper_size(fmu));
    fmu->progress[STOP_TIME] = INFINITY;
    copy(fmu->variables, model->default_mu, model->n_parameters);
    copy(fmu->variables + fmu->first_input, model->default_inputs, model->n_inputs);
    return fmi2OK;
}

EXPORTED void *fmi2Instantiate(const char *name, fmi2Type type, const char *guid,
                               const char *resources, const fmi2CallbackFunctions *functions,
                               int visible, int logging) {
    (void)resources;
    (void)visible;
    (void)logging;
    if (!name || !guid || !functions) {
        return NULL;
    }
    component *fmu = calloc(1, sizeof *fmu);
    if (!fmu) {
        return NULL;
    }
    const fastrom_model *model = FMU_MODEL();
    int n_outputs = model->outputs.function.n_outputs + model->probes.function.n_outputs;
    fmu->logger = functions->logger;
    fmu->environment = functions->componentEnvironment;
    fmu->first_input = (unsigned)model->n_parameters;
    fmu->first_output = fmu->first_input + (unsigned)model->n_inputs;
    fmu->n_variables = fmu->first_output + (unsigned)n_outputs + 1;
    fmu->rom = fastrom_create(model);
    fmu->progress = calloc((size_t)wrapper_size(fmu), sizeof(double));
    fmu->name = copy_of_text(name);

    const char *cause = NULL;
    if (type != fmi2CoSimulation || strcmp(guid, FMU_GUID) != 0) {
        cause = "this is a co-simulation FMU with the GUID " FMU_GUID;
    } else if (!fmu->rom || !fmu->progress || !fmu->name) {
        cause = "out of memory";
    }
    if (cause) {
        if (fmu->name) {
            log_error(fmu, cause);
        }
        fmi2FreeInstance(fmu);
        return NULL;
    }
    fmu->variables = fmu->progress + N_PROGRESS;
    fmi2Reset(fmu);
    return fmu;
}

EXPORTED fmi2Status fmi2SetupExperiment(void *instance, int has_tolerance, double tolerance,
                                        double start_time, int has_stop_time, double stop_time) {
    (void)has_tolerance;
    (void)tolerance;
    component *fmu = instance;
    if (!fmu || fmu->progress[PHASE] != INITIALISING) {
        return log_error(fmu, "reset before a new experiment");
    }
    fmu->progress[FIRST_TIME] = start_time;
    fmu->progress[STOP_TIME] = has_stop_time ? stop_time : INFINITY;
    fmu->progress[IS_STARTED] = 0;
    return fmi2OK;
}

EXPORTED fmi2Status fmi2EnterInitializationMode(void *instance) {
    return instance ? fmi2OK : fmi2Error;
}

EXPORTED fmi2Status fmi2ExitInitializationMode(void *instance) {
    component *fmu = instance;
    if (!fmu) {
        return fmi2Error;
    }
    fmi2Status status = ensure_started(fmu);
    if (status != fmi2Error) {
        fmu->progress[PHASE] = STEPPING;
    }
    return status;
}

EXPORTED fmi2Status fmi2Terminate(void *instance) {
    component *fmu = instance;
    if (!fmu) {
        return fmi2Error;
    }
    fmu->progress[PHASE] = ENDED;
    return fmi2OK;
}

EXPORTED fmi2Status fmi2GetReal(void *instance, const unsigned references[], size_t count,
                                double values[]) {
    component *fmu = instance;
    if (!fmu) {
        return fmi2Error;
    }
    for (size_t i = 0; i < count; i++) {
        unsigned reference = references[i];
        if (reference >= fmu->n_variables) {
            return log_error(fmu, "unknown value reference");
        }
        if (reference >= fmu->first_output && !ensure_outputs(fmu)) {
            return fmi2Error;
        }
        values[i] = fmu->variables[reference];
    }
    return fmi2OK;
}

EXPORTED fmi2Status fmi2SetReal(void *instance, const unsigned references[], size_t count,
                                const double values[]) {
    component *fmu = instance;
    if (!fmu) {
        return fmi2Error;
    }
    for (size_t i = 0; i < count; i++) {
        unsigned reference = references[i];
        if (reference >= fmu->first_output) {
            return log_error(fmu, "only parameters and inputs can be set");
        }
        if (!isfinite(values[i])) {
            return log_error(fmu, "a value to set is not finite");
        }
        int is_parameter = reference < fmu->first_input;
        if (is_parameter && values[i] != fmu->variables[reference]) {
            if (fmu->progress[PHASE] != INITIALISING) {
                return log_error(fmu, "parameters are fixed after initialisation; reset first");
            }
            fmu->progress[IS_STARTED] = 0;
        }
        fmu->variables[reference] = values[i];
    }
    return fmi2OK;
}

EXPORTED fmi2Status fmi2DoStep(void *instance, double time, double step, int never_returns) {
    (void)never_returns;
    component *fmu = instance;
    if (!fmu || fmu->progress[PHASE] != STEPPING) {
        return log_error(fmu, "initialise before stepping");
    }
    double own_step = fmu->rom->model->dt;
    double lead = time - fastrom_time(fmu->rom); /* of the host's clock over the model's */
    double slack = 1e-6 * own_step + 1e-9 * fabs(time);
    if (!(fabs(lead) <= slack)) {
        return log_error(fmu, "the step does not start where the last one ended");
    }
    if (time + step > fmu->progress[STOP_TIME] + slack) {
        return log_error(fmu, "the step ends after stopTime");
    }
    fmu->has_outputs = 0;
    double dt = step + lead;
    if (step >= 0 && dt <= 1e-9 * own_step) {
        dt = 0; /* A step within the round-off of the host's clock is left to the next one. */
    }
    return relay(fmu, fastrom_step(fmu->rom, dt, fmu->variables + fmu->first_input));
}

EXPORTED fmi2Status fmi2GetFMUstate(void *instance, void **state) {
    component *fmu = instance;
    if (fmu && state && !*state) { /* Otherwise the host's earlier state is overwritten. */
        *state = malloc(state_bytes(fmu));
    }
    if (!fmu || !state || !*state) {
        return log_error(fmu, "no room for a state");
    }
    double *saved = *state;
    copy(saved, fmu->progress, wrapper_size(fmu));
    fastrom_get_state(fmu->rom, saved + wrapper_size(fmu));
    return fmi2OK;
}

EXPORTED fmi2Status fmi2SetFMUstate(void *instance, void *state) {
    component *fmu = instance;
    const double *saved = state;
    if (!fmu || !saved) {
        return log_error(fmu, "there is no state to set");
    }
    if (fastrom_set_state(fmu->rom, saved + wrapper_size(fmu)) == FASTROM_FAILED) {
        return relay(fmu, FASTROM_FAILED);
    }
    copy(fmu->progress, saved, wrapper_size(fmu));
    fmu->has_outputs = 0;
    return fmi2OK;
}

EXPORTED fmi2Status fmi2FreeFMUstate(void *instance, void **state) {
    (void)instance;
    if (state) {
        free(*state);
        *state = NULL;
    }
    return fmi2OK;
}

EXPORTED fmi2Status fmi2SerializedFMUstateSize(void *instance, void *state, size_t *size) {
    (void)state;
    if (!instance) {
        return fmi2Error;
    }
    *size = state_bytes(instance);
    return fmi2OK;
}

EXPORTED fmi2Status fmi2SerializeFMUstate(void *instance, void *state, char bytes[], size_t size) {
    if (!instance || !state || size < state_bytes(instance)) {
        return log_error(instance, "the buffer is too short");
    }
    memcpy(bytes, state, state_bytes(instance));
    return fmi2OK;
}

EXPORTED fmi2Status fmi2DeSerializeFMUstate(void *instance, const char bytes[], size_t size,
                                            void **state) {
    const char *refusal = "this is not a state of this FMU";
    if (!instance || size != state_bytes(instance)) {
        return log_error(instance, refusal);
    }
    *state = malloc(size);
    if (!*state) {
        return log_error(instance, refusal);
    }
    memcpy(*state, bytes, size);
    return fmi2OK;
}

EXPORTED fmi2Status fmi2GetRealStatus(void *instance, const fmi2StatusKind kind, double *value) {
    const component *fmu = instance;
    if (!fmu || kind != fmi2LastSuccessfulTime) {
        return fmi2Discard;
    }
    *value = fastrom_time(fmu->rom);
    return fmi2OK;
}

EXPORTED fmi2Status fmi2GetBooleanStatus(void *instance, const fmi2StatusKind kind, int *value) {
    if (!instance || kind != fmi2Terminated) {
        return fmi2Discard;
    }
    *value = 0;
    return fmi2OK;
}

/* The standard wants every function, also for types and capabilities that an FMU does not have. */
#if defined(__GNUC__)
#pragma GCC diagnostic ignored "-Wunused-parameter"
#endif

/* A function that gets or sets variables of a type that this FMU has none of. */
#define NO_VARIABLES(function, type)                                                             \
    EXPORTED fmi2Status function(void *instance, const unsigned references[], size_t count,      \
                                 type values[]) {                                                \
        return count ? log_error(instance, "this FMU has no variables of this type") : fmi2OK;   \
    }

/* A function that gets a status that this FMU does not have. */
#define NO_STATUS(function, type)                                                                \
    EXPORTED fmi2Status function(void *instance, const fmi2StatusKind kind, type *value) {       \
        return fmi2Discard;                                                                      \
    }

NO_VARIABLES(fmi2GetInteger, int)
NO_VARIABLES(fmi2GetBoolean, int)
NO_VARIABLES(fmi2GetString, const char *)
NO_VARIABLES(fmi2SetInteger, const int)
NO_VARIABLES(fmi2SetBoolean, const int)
NO_VARIABLES(fmi2SetString, const char *const)
NO_STATUS(fmi2GetStatus, fmi2Status)
NO_STATUS(fmi2GetIntegerStatus, int)
NO_STATUS(fmi2GetStringStatus, const char *)

/* Warnings and errors are always logged, and there is nothing else to log. */
EXPORTED fmi2Status fmi2SetDebugLogging(void *instance, int is_on, size_t count,
                                        const char *const categories[]) {
    return fmi2OK;
}

EXPORTED fmi2Status fmi2GetDirectionalDerivative(void *instance, const unsigned unknowns[],
                                                 size_t n_unknowns, const unsigned knowns[],
                                                 size_t n_knowns, const double seeds[],
                                                 double results[]) {
    return log_error(instance, "this FMU has no directional derivatives");
}

EXPORTED fmi2Status fmi2SetRealInputDerivatives(void *instance, const unsigned references[],
                                                size_t count, const int orders[],
                                                const double values[]) {
    return count ? log_error(instance, "this FMU has no input derivatives") : fmi2OK;
}

EXPORTED fmi2Status fmi2GetRealOutputDerivatives(void *instance, const unsigned references[],
                                                 size_t count, const int orders[],
                                                 double values[]) {
    return count ? log_error(instance, "this FMU has no output derivatives") : fmi2OK;
}

EXPORTED fmi2Status fmi2CancelStep(void *instance) {
    return log_error(instance, "this FMU has no asynchronous steps");
}
