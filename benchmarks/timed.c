/* Prints the mean time of a step in seconds: the best of some passes over the rows in argv[1]. */

#define _POSIX_C_SOURCE 199309L
#include <stdio.h>
#include <time.h>

#include "monitor.h"

enum { MOST_ROWS = 200000, PASSES = 7 };

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + 1e-9 * (double)time.tv_nsec;
}

int main(int count, char **arguments)
{
    static monitor_real rows[MOST_ROWS][MONITOR_SIGNALS];
    static monitor_state state;
    monitor_result result;
    FILE *file = fopen(arguments[count - 1], "rb");
    const size_t length = fread(rows, sizeof rows[0], MOST_ROWS, file);
    double best = 1e9;
    for (int pass = 0; pass < PASSES; pass++) {
        const double start = now();
        monitor_init(&state);
        for (size_t k = 0; k < length; k++)
            monitor_step(&state, rows[k], rows[k] + MONITOR_OUTPUTS, &result);
        if (now() - start < best) best = now() - start;
    }
    printf("%g\n", best / (double)length);
    return 0;
}
