/* Prints the microseconds of each step of 50 solves. The arguments are mu[0], mu[1] and dt. */
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include "rom.h"

enum { SOLVES = 50, STEPS = 600 };

int main(int count, char **arguments) {
    static double taken[SOLVES * STEPS];
    fastrom_instance *rom = fastrom_create(rom_model());
    if (count != 4 || !rom) return EXIT_FAILURE;
    const double mu[] = {atof(arguments[1]), atof(arguments[2])}, dt = atof(arguments[3]);
    for (int i = 0; i < SOLVES * STEPS; i++) {
        struct timespec began, ended;
        if (i % STEPS == 0) fastrom_set_parameters(rom, mu, 0.0);
        clock_gettime(CLOCK_MONOTONIC, &began);
        if (fastrom_step(rom, dt, NULL) == FASTROM_FAILED) return EXIT_FAILURE;
        clock_gettime(CLOCK_MONOTONIC, &ended);
        taken[i] = 1e6 * (ended.tv_sec - began.tv_sec) + 1e-3 * (ended.tv_nsec - began.tv_nsec);
    }
    for (int i = 0; i < SOLVES * STEPS; i++) printf("%.3f\n", taken[i]);
    fastrom_destroy(rom);
    return EXIT_SUCCESS;
}
