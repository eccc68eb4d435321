/* A monitor for one rig. Call monitor_init once, and then monitor_step at every sample.
 * monitor.md has the signals' order and units, and the memory and time that it needs. */

#ifndef MONITOR_H_INCLUDED
#define MONITOR_H_INCLUDED

#ifdef __cplusplus
extern "C" {
#endif

/*@ sizes @*/

#if MONITOR_IS_SINGLE
typedef float monitor_real;
#else
typedef double monitor_real;
#endif

/* The cause while no alarm is up, or while no single one explains it. */
#define MONITOR_NO_CAUSE (-1)

typedef struct {
    /* 0 while a fault could not be seen: at the start, or while the readings are lost or stuck. */
    int watching;
    int alarm;
    /* A fault's place in `faults`; or after those, a sensor's bias; or MONITOR_NO_CAUSE. Only these
     * are weighed, so a part that is not listed may pass for one that is. */
    int cause;
    /* Over the last window, and to first order only. NaN where it does not determine them. */
    monitor_real faults[MONITOR_FAULTS], errors[MONITOR_FAULTS];
} monitor_result;

typedef struct monitor_state monitor_state;

void monitor_init(monitor_state *state);

/* Take one sample of the outputs y and of the inputs u. NaN is a lost value. */
void monitor_step(monitor_state *state, const monitor_real *y, const monitor_real *u,
                  monitor_result *result);

/* Subtract these from all later samples. NaN takes the signal's next value, and a null pointer
 * means zeros. The monitor then finds the plant's state anew, and keeps what it has learnt. */
void monitor_set_operating_point(monitor_state *state, const monitor_real *y,
                                 const monitor_real *u);

/* MONITOR_CONDITIONS values, which stand until they are set again; NaN leaves one as it is. If
 * there are any, nothing is watched before all are set. Gives 0 unless the baseline covers them. */
int monitor_set_conditions(monitor_state *state, const monitor_real *conditions);

/* In UTF-8, and empty for any other number. The signals are y, then u, and then the conditions. */
const char *monitor_cause_name(int cause);
const char *monitor_signal_name(int signal);

/* ---- All below is the monitor's own. It is here so that you can allocate a monitor_state. ---- */

/* C has no empty arrays. */
#define MONITOR_ROOM(count) ((count) > 0 ? (count) : 1)
/* A symmetric matrix is kept as its lower triangle, row after row. */
#define MONITOR_PACKED(size) ((size) * ((size) + 1) / 2)

#define MONITOR_SIGNALS (MONITOR_OUTPUTS + MONITOR_INPUTS)
/* The filters give the regressors of the offsets and of the faults, and last the residual. */
#define MONITOR_FILTERED (MONITOR_OFFSETS + MONITOR_FAULTS + 1)
/* One channel's row has a constant before those. All channels together have one each. */
#define MONITOR_ROW (1 + MONITOR_FILTERED)
#define MONITOR_COLUMNS (MONITOR_CHANNELS + MONITOR_FILTERED)
#define MONITOR_UNKNOWNS (MONITOR_COLUMNS - 1)
/* Each channel's mean and each fault is tested in two signs and eight sizes, a variance in two. */
#define MONITOR_DIRECTIONS (MONITOR_CHANNELS + MONITOR_FAULTS)
#define MONITOR_TESTS (16 * MONITOR_DIRECTIONS + 2 * MONITOR_CHANNELS)
#define MONITOR_KEPT_READINGS 128
#define MONITOR_LONGEST_SPIKE 4

typedef struct {
    monitor_real values[MONITOR_SIGNALS]; /* [y; u], with a stand-in for each that is lost */
    unsigned char is_lost[MONITOR_SIGNALS];
    unsigned char is_gap;
} monitor_sample;

typedef struct {
    monitor_real readings[MONITOR_KEPT_READINGS];
    int count, is_new;
    monitor_real jump, raised_jump;
    int raised_for, repeats_count;
    monitor_real last, previous, change, spike, marker;
    monitor_real doubts[MONITOR_LONGEST_SPIKE + 1];
    int doubt_count, is_repeating;
} monitor_sensor;

typedef struct {
    monitor_sensor sensors[MONITOR_OUTPUTS];
    monitor_real held[MONITOR_SIGNALS];
    monitor_real recent_inputs[MONITOR_LOOKBACK][MONITOR_ROOM(MONITOR_INPUTS)];
    int newest, unbridged;
    long wait, last_waits[2];
} monitor_screen;

typedef struct {
    /* The residual filter's state, and what rounding has dropped from it. */
    monitor_real state[MONITOR_ROOM(MONITOR_STATES)], dropped[MONITOR_ROOM(MONITOR_STATES)];
    /* For each regressor its state, and for the residual a correction; below, of lost values. */
    monitor_real columns[MONITOR_STATES + MONITOR_SIGNALS][MONITOR_FILTERED];
    /* Columns of the root of their covariance. The first state's rows stand above theirs. */
    monitor_real root[MONITOR_STATES + MONITOR_SIGNALS][2 * MONITOR_STATES + MONITOR_SIGNALS];
    int is_uncertain, since_check;
    /* While the first state is found. */
    monitor_real first_state[MONITOR_ROOM(MONITOR_STATES)], mended[MONITOR_ROOM(MONITOR_STATES)];
    monitor_real energy, energy_left, largest;
    int unknowns;
    /* The unit of each offset that is in use, else 0. */
    monitor_real offsets[MONITOR_OFFSETS];
} monitor_filters;

typedef struct {
    monitor_real plain[MONITOR_PACKED(MONITOR_ROW)];
#if !MONITOR_IS_CALIBRATED
    monitor_real lagged[MONITOR_PACKED(MONITOR_ROW)], weighted[MONITOR_PACKED(MONITOR_ROW)];
    monitor_real batches[MONITOR_PACKED(MONITOR_ROW)], last_row[MONITOR_ROW], batch[MONITOR_ROW];
    monitor_real squared_energy;
    int rows;
#endif
} monitor_epoch;

typedef struct {
    monitor_real count, squares, products, batches, batch_squares;
    monitor_real energy, squared_energy, weighted_squares;
} monitor_moments;

typedef struct {
    monitor_real stds[MONITOR_UNKNOWNS], values[MONITOR_UNKNOWNS];
    monitor_real error_root[MONITOR_UNKNOWNS][MONITOR_UNKNOWNS];
    int has_unknowns;
    monitor_real gramian[MONITOR_PACKED(MONITOR_COLUMNS)];
    monitor_epoch epochs[MONITOR_CHANNELS];
    monitor_moments moments[MONITOR_CHANNELS];
    monitor_real weights[MONITOR_CHANNELS], colours[MONITOR_CHANNELS];
    monitor_real positions[1 + MONITOR_TERMS], epoch_positions[1 + MONITOR_TERMS];
} monitor_usual;

typedef struct {
    monitor_real gramian[MONITOR_PACKED(MONITOR_ROW)];
    monitor_real scores[1 + MONITOR_FAULTS], doubts[1 + MONITOR_FAULTS];
    monitor_real gross_squares, squares, squared_changes;
} monitor_look;

typedef struct {
    int is_up, highest, leader, lasting_leader;
    long lasted, quiet;
    monitor_real fastest;
} monitor_alarm;

typedef struct {
    monitor_real sums[MONITOR_TESTS], highest[MONITOR_TESTS], totals[MONITOR_TESTS];
    monitor_real peaks[MONITOR_TESTS], thresholds[MONITOR_TESTS];
    monitor_real mean_energies[MONITOR_DIRECTIONS], energy_count;
    monitor_real quiet_samples, since_review;
    monitor_real last[MONITOR_CHANNELS], roughness[MONITOR_CHANNELS];
    monitor_real recent[MONITOR_CHANNELS][MONITOR_TAPS][MONITOR_FILTERED];
    int recent_count[MONITOR_CHANNELS];
    monitor_look looks[MONITOR_CHANNELS];
    int in_look, in_epoch, epoch_length;
    long samples;
    monitor_alarm alarm;
} monitor_tests;

typedef struct {
    monitor_real blocks[MONITOR_BLOCKS][MONITOR_PACKED(MONITOR_COLUMNS)];
    int newest, in_block, filled, is_due, since_onset, cause;
    monitor_real faults[MONITOR_FAULTS], errors[MONITOR_FAULTS];
    unsigned char is_beyond[MONITOR_FAULTS];
} monitor_window;

typedef struct {
    monitor_real values[MONITOR_ROOM(MONITOR_CONDITIONS)];
    monitor_real shifts[MONITOR_FAULTS], position[MONITOR_ROOM(MONITOR_TERMS)];
    /* The filter in use, and the healthy faults as changes from its plant. */
    int filter, are_known;
    monitor_real changes[MONITOR_FAULTS];
} monitor_conditions;

struct monitor_state {
    monitor_real operating_point[MONITOR_SIGNALS];
    monitor_conditions conditions;
    /* A ring of the samples that wait. So many of them have been screened, and so many fitted. */
    monitor_sample queue[MONITOR_QUEUE];
    int oldest, waiting, screened, fitted;
    int is_screening, has_state, has_ever_begun, has_begun_since_gap;
    long too_large_for;
    monitor_screen screen;
    monitor_filters filters;
    monitor_usual usual;
    monitor_tests tests;
    monitor_window window;
};

#ifdef __cplusplus
}
#endif

#endif
