/* Replay a log through the monitor, and print each change of what it says.
 *
 *     cc -O2 monitor.c monitor_replay.c -lm -o replay
 *     ./replay log.csv
 *
 * The log is text with a header, and a row for each sample. Its columns are found by the
 * signals' names. An empty cell is a lost value. Without a file, it reads standard input. */

#include "monitor.h"

#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { WANTED = MONITOR_SIGNALS + MONITOR_CONDITIONS, LONGEST_CELL = 512 };

/* The first comma, semicolon or tab of the header. */
static int delimiter;

static int ends_a_cell(int c)
{
    if (delimiter == 0 && (c == ',' || c == ';' || c == '\t')) delimiter = c;
    return (delimiter != 0 && c == delimiter) || c == '\n' || c == '\r';
}

/* Read one cell, without its quotes and the spaces about it. Gives ',' if another follows in its
 * row; else '\n' or EOF. */
static int read_cell(FILE *file, char *cell)
{
    int length = 0, is_quoted = 0, before = 0, c;
    for (; (c = getc(file)) != EOF && (is_quoted || !ends_a_cell(c)); before = c) {
        is_quoted ^= c == '"';
        const int is_kept = c == '"' ? is_quoted && before == '"' : length > 0 || c != ' ';
        if (is_kept && length < LONGEST_CELL - 1) cell[length++] = (char)c;
        if (length == 3 && memcmp(cell, "\357\273\277", 3) == 0) length = 0; /* a byte-order mark */
    }
    while (length > 0 && cell[length - 1] == ' ') length--;
    cell[length] = '\0';
    return c == EOF ? EOF : c == delimiter ? ',' : '\n';
}

/* Find each signal's column. Gives the number of columns, or 0 if a signal has not exactly one. */
static long read_header(FILE *file, long *columns)
{
    char cell[LONGEST_CELL];
    int found[WANTED] = {0}, end = ',';
    long count = 0;
    for (; end == ','; count++) {
        end = read_cell(file, cell);
        if (count == 0 && end == '\n' && cell[0] == '\0') count = -1, end = ',';
        for (int j = 0; j < WANTED; j++)
            if (strcmp(cell, monitor_signal_name(j)) == 0) columns[j] = count, found[j]++;
    }
    for (int j = 0; j < WANTED; j++) {
        if (found[j] == 1) continue;
        fprintf(stderr, "The first row has %d columns called '%s'. It needs one.\n", found[j],
                monitor_signal_name(j));
        return 0;
    }
    return count;
}

enum row { SAMPLE, EMPTY, END, MISTAKE };

/* A row is empty if not even its time is there. In a file of signals alone, it is a lost sample. */
static enum row read_row(FILE *file, const long *columns, long width, long sample,
                         monitor_real *values)
{
    char cell[LONGEST_CELL], *rest;
    int end = ',', is_empty = 1;
    long count = 0;
    for (; end == ','; count++) {
        end = read_cell(file, cell);
        is_empty &= cell[0] == '\0';
        for (int j = 0; j < WANTED; j++) {
            if (columns[j] != count) continue;
            const double value = strtod(cell, &rest);
            values[j] =
                cell[0] != '\0' && fabs(value) < 3e38 ? (monitor_real)value : (monitor_real)NAN;
            if (*rest == '\0') continue;
            fprintf(stderr,
                    "In sample %ld, '%s' is no number. Leave its cell empty if it was lost.\n",
                    sample, monitor_signal_name(j));
            return MISTAKE;
        }
    }
    if (is_empty && (count == 1 || width > WANTED)) return end == EOF ? END : EMPTY;
    if (count == width) return SAMPLE;
    fprintf(stderr, "Sample %ld has %ld cells, and the header %ld. Mend that row.\n", sample, count,
            width);
    return MISTAKE;
}

static void print_changes(double time, const monitor_result *before, const monitor_result *now)
{
    if (now->watching != before->watching)
        printf("t = %.10g: %s\n", time, now->watching ? "watching" : "blind");
    if (now->alarm != before->alarm)
        printf("t = %.10g: %s\n", time, now->alarm ? "alarm" : "cleared");
    if (now->alarm && now->cause != before->cause) {
        const char *name = now->cause == MONITOR_NO_CAUSE ? "none of those listed"
                                                          : monitor_cause_name(now->cause);
        printf("t = %.10g: the likeliest cause is %s\n", time, name);
    }
}

/* As in the healthy logs, the first signals count from their first value. */
static void subtract_first_values(monitor_state *state)
{
    monitor_real point[MONITOR_SIGNALS + 1];
    for (int j = 0; j <= MONITOR_SIGNALS; j++)
        point[j] = j < MONITOR_FROM_FIRST ? (monitor_real)NAN : 0;
    monitor_set_operating_point(state, point, point + MONITOR_OUTPUTS);
}

int main(int count, char **arguments)
{
    static monitor_state state;
    static monitor_result before, now;
    monitor_real values[WANTED + 1] = {0};
    long columns[WANTED] = {0}, sample = 0;
    enum row status;
    int were_covered = 1, has_watched = 0;
    FILE *file = count > 1 ? fopen(arguments[1], "rb") : stdin;
    if (file == NULL || count > 2) {
        fprintf(stderr, "Give one CSV file that can be opened, or pipe one in.\n");
        return 2;
    }
    const long width = read_header(file, columns);
    if (width == 0) return 2;

    monitor_init(&state);
    subtract_first_values(&state);
    before.cause = MONITOR_NO_CAUSE;
    while ((status = read_row(file, columns, width, sample, values)) != END) {
        if (status == MISTAKE) return 2;
        if (status == EMPTY) continue;
        const double time = (double)sample * MONITOR_SAMPLE_TIME;
        const int are_covered = monitor_set_conditions(&state, values + MONITOR_SIGNALS);
        if (were_covered && !are_covered)
            printf("t = %.10g: the conditions are unlike the healthy runs'\n", time);
        were_covered = are_covered;
        monitor_step(&state, values, values + MONITOR_OUTPUTS, &now);
        has_watched |= now.watching;
        print_changes(time, &before, &now);
        before = now;
        sample++;
    }
    printf("%ld samples, %g s apart%s.\n", sample, MONITOR_SAMPLE_TIME,
           has_watched ? "" : ", of which none was watched");
    for (int f = 0; f < MONITOR_FAULTS && sample > 0; f++)
        printf("%s: %+.4g +- %.2g, to first order\n", monitor_cause_name(f), (double)now.faults[f],
               (double)now.errors[f]);
    return 0;
}
