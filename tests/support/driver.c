/* Runs an exported monitor on rows of doubles, [y; u; conditions], from the file argv[1].
 *
 * Into argv[2] goes a row for each sample: watching, alarm, cause, the faults and their errors.
 * With argv[3], the file repeats until so many samples have passed. Only the samples at which
 * `watching` or `alarm` changes are then written, each after its number. */

#include <stdio.h>
#include <stdlib.h>

#include "monitor.h"

enum { SIGNALS = MONITOR_OUTPUTS + MONITOR_INPUTS, WIDTH = SIGNALS + MONITOR_CONDITIONS };

int main(int count, char **arguments)
{
    static monitor_state state;
    static monitor_result result;
    FILE *in = fopen(arguments[1], "rb"), *out = fopen(arguments[2], "wb");
    const long most = count > 3 ? atol(arguments[3]) : -1;
    double given[WIDTH], found[4 + 2 * MONITOR_FAULTS];
    monitor_real row[WIDTH + 1];
    monitor_init(&state);
    for (long k = 0; k != most; k++) {
        if (fread(given, sizeof given, 1, in) != 1) {
            if (most < 0) break;
            rewind(in);
            if (fread(given, sizeof given, 1, in) != 1) return 1;
        }
        const int before = 2 * result.watching + result.alarm;
        for (int j = 0; j < WIDTH; j++) row[j] = (monitor_real)given[j];
        if (MONITOR_CONDITIONS > 0) monitor_set_conditions(&state, row + SIGNALS);
        monitor_step(&state, row, row + MONITOR_OUTPUTS, &result);
        if (most >= 0 && before == 2 * result.watching + result.alarm) continue;
        found[0] = (double)k, found[1] = result.watching, found[2] = result.alarm, found[3] = result.cause;
        for (int f = 0; f < MONITOR_FAULTS; f++)
            found[4 + f] = (double)result.faults[f], found[4 + MONITOR_FAULTS + f] = (double)result.errors[f];
        fwrite(found, sizeof found, 1, out);
    }
    printf("%lu\n", (unsigned long)sizeof state);
    return fclose(in) || fclose(out);
}
