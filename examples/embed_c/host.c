/* The reduced flame inside a C program's own time loop.
 *
 *     fastrom export flame-factored --probes 4176 --name flame --output flame
 *     cc -O3 -I flame host.c flame/f*.c -lm -o host && ./host
 */
#include <stdio.h>
#include <stdlib.h>

#include "flame.h"

int main(void) {
    const double mu[FLAME_N_PARAMETERS] = {2.5e12, 5.85e3};
    double temperature = 0;
    fastrom_instance *rom = fastrom_create(flame_model());
    if (!rom) return EXIT_FAILURE;

    int status = fastrom_set_parameters(rom, mu, 0.0);
    for (int tick = 1; tick <= 6 && status != FASTROM_FAILED; tick++) {
        status = fastrom_step(rom, 0.01, NULL); /* a hundred of the model's own steps */
        if (status != FASTROM_FAILED) status = fastrom_probes(rom, &temperature);
        if (status != FASTROM_OK) fprintf(stderr, "%s\n", fastrom_message(rom));
        printf("t = %.2f s  T = %.4f K\n", fastrom_time(rom), temperature);
    }
    printf("estimated error %.1e\n", fastrom_error_estimate(rom));
    fastrom_destroy(rom);
    return status == FASTROM_FAILED ? EXIT_FAILURE : EXIT_SUCCESS;
}
