/* driver IN OUT [BEFORE REPEATS] runs an exported monitor on rows of doubles, [y; u; conditions].
 *
 * Into OUT goes a row for each sample: its number, watching, alarm, cause, the faults and their
 * errors. The rows of BEFORE come first, so many times; and then only the samples at which
 * `watching` or `alarm` changes are written. */

#include <stdio.h>
#include <stdlib.h>

#include "monitor.h"

enum { WIDTH = MONITOR_SIGNALS + MONITOR_CONDITIONS };

static monitor_state state;
static monitor_result result;
static double sample;

static void replay(const char *path, FILE *out, int writes_all)
{
    FILE *in = fopen(path, "rb");
    double given[WIDTH], found[4 + 2 * MONITOR_FAULTS];
    monitor_real row[WIDTH + 1];
    for (; fread(given, sizeof given, 1, in) == 1; sample++) {
        const int before = 2 * result.watching + result.alarm;
        for (int j = 0; j < WIDTH; j++) row[j] = (monitor_real)given[j];
        if (MONITOR_CONDITIONS > 0) monitor_set_conditions(&state, row + MONITOR_SIGNALS);
        monitor_step(&state, row, row + MONITOR_OUTPUTS, &result);
        if (!writes_all && before == 2 * result.watching + result.alarm) continue;
        found[0] = sample;
        found[1] = result.watching;
        found[2] = result.alarm;
        found[3] = result.cause;
        for (int f = 0; f < MONITOR_FAULTS; f++) {
            found[4 + f] = (double)result.faults[f];
            found[4 + MONITOR_FAULTS + f] = (double)result.errors[f];
        }
        fwrite(found, sizeof found, 1, out);
    }
    fclose(in);
}

int main(int count, char **arguments)
{
    FILE *out = fopen(arguments[2], "wb");
    monitor_init(&state);
    for (long i = count > 3 ? atol(arguments[4]) : 0; i > 0; i--) replay(arguments[3], out, 0);
    replay(arguments[1], out, count <= 3);
    printf("%lu\n", (unsigned long)sizeof state);
    return fclose(out);
}
