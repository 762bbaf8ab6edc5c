/* FMI 2 co-simulation around the functions of fastrom.h. The generated file that includes this one
 * defines FMU_MODEL, FMU_IDENTIFIER and FMU_GUID. Value references count the parameters, the inputs,
 * the outputs with the probes, and last the error estimate. */
#include <stdio.h>
#include <stdlib.h>

#include "fastrom_internal.h"
#include "fmi2_types.h"

enum { INITIALISING, STEPPING, ENDED };
/* What a saved state holds beside the variables and the model's own state. */
enum { PHASE, FIRST_TIME, STOP_TIME, IS_STARTED, LOGGED, N_NOTES };

typedef struct {
    fastrom_instance *rom;
    void (*logger)(void *, const char *, fmi2Status, const char *, const char *, ...);
    void *environment;
    char *name;
    unsigned first_input, first_output, n_variables;
    int has_outputs;
    double *notes, *variables;
} component;

static fmi2Status complain(const component *c, fmi2Status status, const char *text) {
    const char *category = status == fmi2Warning ? "logStatusWarning" : "logStatusError";
    /* The text is the format, since some hosts ignore the arguments. It never holds a percent. */
    if (c && c->logger) c->logger(c->environment, c->name, status, category, text);
    return status;
}

/* Each kind of doubt is logged once, and the status stays a warning. */
static fmi2Status relay(component *c, int status) {
    if (status == FASTROM_FAILED) return complain(c, fmi2Error, fastrom_message(c->rom));
    if (status == FASTROM_WARNING && c->notes[LOGGED] != c->rom->scalars[DOUBTS])
        complain(c, fmi2Warning, fastrom_message(c->rom));
    c->notes[LOGGED] = c->rom->scalars[DOUBTS];
    return status == FASTROM_OK ? fmi2OK : fmi2Warning;
}

static fmi2Status start(component *c) {
    if (c->notes[IS_STARTED] != 0) return fmi2OK;
    c->notes[LOGGED] = c->has_outputs = 0;
    fmi2Status status = relay(c, fastrom_set_parameters(c->rom, c->variables, c->notes[FIRST_TIME]));
    c->notes[IS_STARTED] = status != fmi2Error;
    return status;
}

EXPORTED const char *fmi2GetTypesPlatform(void) { return "default"; }

EXPORTED const char *fmi2GetVersion(void) { return "2.0"; }

EXPORTED void fmi2FreeInstance(void *instance) {
    component *c = instance;
    if (!c) return;
    fastrom_destroy(c->rom);
    free(c->name);
    free(c->notes);
    free(c);
}

EXPORTED fmi2Status fmi2Reset(void *instance) {
    component *c = instance;
    if (!c) return fmi2Error;
    const fastrom_model *model = c->rom->model;
    clear(c->notes, N_NOTES + (int)c->n_variables);
    c->notes[STOP_TIME] = INFINITY;
    copy(c->variables, model->default_mu, model->n_parameters);
    copy(c->variables + c->first_input, model->default_inputs, model->n_inputs);
    return fmi2OK;
}

EXPORTED void *fmi2Instantiate(const char *name, fmi2Type type, const char *guid, const char *resources,
                               const fmi2CallbackFunctions *functions, int visible, int logging) {
    (void)resources, (void)visible, (void)logging;
    const fastrom_model *model = FMU_MODEL();
    component *c = name && guid && functions ? calloc(1, sizeof *c) : NULL;
    if (!c) return NULL;
    c->logger = functions->logger;
    c->environment = functions->componentEnvironment;
    c->first_input = (unsigned)model->n_parameters;
    c->first_output = c->first_input + (unsigned)model->n_inputs;
    c->n_variables = c->first_output + (unsigned)(model->outputs.function.n_outputs + model->probes.function.n_outputs + 1);
    c->rom = fastrom_create(model);
    c->notes = calloc(N_NOTES + c->n_variables, sizeof(double));
    if ((c->name = malloc(strlen(name) + 1))) memcpy(c->name, name, strlen(name) + 1);
    int is_wanted = type == fmi2CoSimulation && strcmp(guid, FMU_GUID) == 0;
    if (!c->rom || !c->notes || !c->name || !is_wanted) {
        if (c->name)
            complain(c, fmi2Error, is_wanted ? "out of memory" : "this is a co-simulation FMU with the GUID " FMU_GUID);
        fmi2FreeInstance(c);
        return NULL;
    }
    c->variables = c->notes + N_NOTES;
    fmi2Reset(c);
    return c;
}

EXPORTED fmi2Status fmi2SetupExperiment(void *instance, int has_tolerance, double tolerance,
                                        double start_time, int has_stop_time, double stop_time) {
    (void)has_tolerance, (void)tolerance;
    component *c = instance;
    if (!c || c->notes[PHASE] != INITIALISING) return complain(c, fmi2Error, "reset before a new experiment");
    c->notes[FIRST_TIME] = start_time;
    c->notes[STOP_TIME] = has_stop_time ? stop_time : INFINITY;
    c->notes[IS_STARTED] = 0;
    return fmi2OK;
}

EXPORTED fmi2Status fmi2EnterInitializationMode(void *instance) { return instance ? fmi2OK : fmi2Error; }

EXPORTED fmi2Status fmi2ExitInitializationMode(void *instance) {
    component *c = instance;
    fmi2Status status = c ? start(c) : fmi2Error;
    if (status != fmi2Error) c->notes[PHASE] = STEPPING;
    return status;
}

EXPORTED fmi2Status fmi2Terminate(void *instance) {
    component *c = instance;
    if (c) c->notes[PHASE] = ENDED;
    return c ? fmi2OK : fmi2Error;
}

EXPORTED fmi2Status fmi2GetReal(void *instance, const unsigned references[], size_t count, double values[]) {
    component *c = instance;
    for (size_t i = 0; c && i < count; i++) {
        if (references[i] >= c->n_variables) return complain(c, fmi2Error, "unknown value reference");
        if (references[i] >= c->first_output && (!c->has_outputs || c->notes[IS_STARTED] == 0)) {
            double *outputs = c->variables + c->first_output;
            double *probes = outputs + c->rom->model->outputs.function.n_outputs;
            if (start(c) == fmi2Error || relay(c, fastrom_outputs(c->rom, outputs)) == fmi2Error ||
                relay(c, fastrom_probes(c->rom, probes)) == fmi2Error)
                return fmi2Error;
            c->variables[c->n_variables - 1] = fastrom_error_estimate(c->rom);
            c->has_outputs = 1;
        }
        values[i] = c->variables[references[i]];
    }
    return c ? fmi2OK : fmi2Error;
}

EXPORTED fmi2Status fmi2SetReal(void *instance, const unsigned references[], size_t count, const double values[]) {
    component *c = instance;
    for (size_t i = 0; c && i < count; i++) {
        int is_parameter = references[i] < c->first_input;
        if (references[i] >= c->first_output) return complain(c, fmi2Error, "only parameters and inputs can be set");
        if (!isfinite(values[i])) return complain(c, fmi2Error, "a value to set is not finite");
        if (is_parameter && values[i] != c->variables[references[i]]) {
            if (c->notes[PHASE] != INITIALISING)
                return complain(c, fmi2Error, "parameters are fixed after initialisation; reset first");
            c->notes[IS_STARTED] = 0;
        }
        c->variables[references[i]] = values[i];
    }
    return c ? fmi2OK : fmi2Error;
}

EXPORTED fmi2Status fmi2DoStep(void *instance, double time, double step, int never_returns) {
    (void)never_returns;
    component *c = instance;
    if (!c || c->notes[PHASE] != STEPPING) return complain(c, fmi2Error, "initialise before stepping");
    double lead = time - fastrom_time(c->rom), slack = 1e-6 * c->rom->model->dt + 1e-9 * fabs(time);
    if (!(fabs(lead) <= slack)) return complain(c, fmi2Error, "the step does not start where the last one ended");
    if (time + step > c->notes[STOP_TIME] + slack) return complain(c, fmi2Error, "the step ends after stopTime");
    c->has_outputs = 0;
    /* A step within the round-off of the host's clock is left to the next one. */
    double dt = step >= 0 && step + lead <= 1e-9 * c->rom->model->dt ? 0 : step + lead;
    return relay(c, fastrom_step(c->rom, dt, c->variables + c->first_input));
}

static size_t state_bytes(const component *c) {
    return (N_NOTES + c->n_variables + (size_t)fastrom_state_size(c->rom)) * sizeof(double);
}

EXPORTED fmi2Status fmi2GetFMUstate(void *instance, void **state) {
    component *c = instance;
    if (!c || !state || !(*state || (*state = malloc(state_bytes(c))))) return complain(c, fmi2Error, "no room for a state");
    copy(*state, c->notes, N_NOTES + (int)c->n_variables);
    fastrom_get_state(c->rom, (double *)*state + N_NOTES + c->n_variables);
    return fmi2OK;
}

EXPORTED fmi2Status fmi2SetFMUstate(void *instance, void *state) {
    component *c = instance;
    if (!c || !state) return complain(c, fmi2Error, "there is no state to set");
    if (fastrom_set_state(c->rom, (double *)state + N_NOTES + c->n_variables) == FASTROM_FAILED)
        return relay(c, FASTROM_FAILED);
    copy(c->notes, state, N_NOTES + (int)c->n_variables);
    c->has_outputs = 0;
    return fmi2OK;
}

EXPORTED fmi2Status fmi2FreeFMUstate(void *instance, void **state) {
    (void)instance;
    if (state) free(*state), *state = NULL;
    return fmi2OK;
}

EXPORTED fmi2Status fmi2SerializedFMUstateSize(void *instance, void *state, size_t *size) {
    (void)state;
    if (instance) *size = state_bytes(instance);
    return instance ? fmi2OK : fmi2Error;
}

EXPORTED fmi2Status fmi2SerializeFMUstate(void *instance, void *state, char bytes[], size_t size) {
    if (!instance || !state || size < state_bytes(instance)) return complain(instance, fmi2Error, "the buffer is too short");
    memcpy(bytes, state, state_bytes(instance));
    return fmi2OK;
}

EXPORTED fmi2Status fmi2DeSerializeFMUstate(void *instance, const char bytes[], size_t size, void **state) {
    if (!instance || size != state_bytes(instance) || !(*state = malloc(size)))
        return complain(instance, fmi2Error, "this is not a state of this FMU");
    memcpy(*state, bytes, size);
    return fmi2OK;
}

EXPORTED fmi2Status fmi2GetRealStatus(void *instance, const fmi2StatusKind kind, double *value) {
    if (!instance || kind != fmi2LastSuccessfulTime) return fmi2Discard;
    *value = fastrom_time(((component *)instance)->rom);
    return fmi2OK;
}

EXPORTED fmi2Status fmi2GetBooleanStatus(void *instance, const fmi2StatusKind kind, int *value) {
    if (!instance || kind != fmi2Terminated) return fmi2Discard;
    *value = 0;
    return fmi2OK;
}

/* The standard wants every function, also for types and capabilities that an FMU does not have. */
#if defined(__GNUC__)
#pragma GCC diagnostic ignored "-Wunused-parameter"
#endif
#define LACKS(what) complain(c, fmi2Error, "this FMU has no " what)
#define NO_VARIABLES(function, type)                                                      \
    EXPORTED fmi2Status function(void *c, const unsigned r[], size_t n, type values[]) {  \
        return n ? LACKS("variables of this type") : fmi2OK;                              \
    }
#define NO_STATUS(function, type) \
    EXPORTED fmi2Status function(void *c, const fmi2StatusKind kind, type *value) { return fmi2Discard; }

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
EXPORTED fmi2Status fmi2SetDebugLogging(void *c, int on, size_t n, const char *const categories[]) {
    return fmi2OK;
}

EXPORTED fmi2Status fmi2GetDirectionalDerivative(void *c, const unsigned unknowns[], size_t m,
                                                 const unsigned knowns[], size_t n,
                                                 const double seeds[], double results[]) {
    return LACKS("directional derivatives");
}

EXPORTED fmi2Status fmi2SetRealInputDerivatives(void *c, const unsigned r[], size_t n,
                                                const int orders[], const double values[]) {
    return n ? LACKS("input derivatives") : fmi2OK;
}

EXPORTED fmi2Status fmi2GetRealOutputDerivatives(void *c, const unsigned r[], size_t n,
                                                 const int orders[], double values[]) {
    return n ? LACKS("output derivatives") : fmi2OK;
}

EXPORTED fmi2Status fmi2CancelStep(void *c) { return LACKS("asynchronous steps"); }
