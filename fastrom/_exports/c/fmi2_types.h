/* The few types of FMI 2 that the wrapper needs, so that it builds without the standard's headers.
 * An importer that brings those gets them instead, and functions with the model's prefix. */
#ifndef FASTROM_FMI2_TYPES_H
#define FASTROM_FMI2_TYPES_H

#if !defined(FMI2_FUNCTION_PREFIX) && !defined(DISABLE_PREFIX) && defined(__has_include)
#if __has_include("fmi2Functions.h")
#define FMI2_FUNCTION_PREFIX FMU_IDENTIFIER
#endif
#endif

#ifdef FMI2_FUNCTION_PREFIX
#include "fmi2Functions.h"
#define EXPORTED
#else
#include <stddef.h>

#if defined(_WIN32)
#define EXPORTED __declspec(dllexport)
#elif defined(__GNUC__)
#define EXPORTED __attribute__((visibility("default")))
#else
#define EXPORTED
#endif

typedef enum { fmi2OK, fmi2Warning, fmi2Discard, fmi2Error, fmi2Fatal, fmi2Pending } fmi2Status;
typedef enum { fmi2ModelExchange, fmi2CoSimulation } fmi2Type;
typedef enum {
    fmi2DoStepStatus,
    fmi2PendingStatus,
    fmi2LastSuccessfulTime,
    fmi2Terminated
} fmi2StatusKind;

/* The host's functions, as the standard lays them out. Only the first and last fields are used. */
typedef struct {
    void (*logger)(void *, const char *, fmi2Status, const char *, const char *, ...);
    void *(*allocateMemory)(size_t, size_t);
    void (*freeMemory)(void *);
    void (*stepFinished)(void *, fmi2Status);
    void *componentEnvironment;
} fmi2CallbackFunctions;
#endif

#endif
