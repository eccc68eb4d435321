
/* ==== 7. The tests ====
 *
 * A bank of cumulative sums, S = max(0, S + l). For a change of size d along a regressor e,
 * l = d e r - d^2 e^2 / 2; for a variance that has grown g times, l = (r^2 (1 - 1/g) - log g) / 2.
 * Their order is each channel's mean, each fault, and each channel's variance. They add up HOP
 * samples at a time: a look. Looks make up epochs. At the end of one, a quiet monitor learns from
 * it, and one with an alarm up asks whether that may clear.
 *
 * E. S. Page, Continuous inspection schemes, 1954. */

enum {
    SIZES = 8,
    ALONG = 2 * SIZES,
    FIRST_OF_FAULTS = ALONG * CHANNELS,
    FIRST_OF_VARIANCES = ALONG * DIRECTIONS
};
enum { NO_TEST = -1, SHORTEST_EPOCH = 16, LONGEST_EPOCH = 1024, LONGEST_REVIEW = 256 };
/* An alarm stays for as long again as it had been up, within so many samples. */
enum { LEAST_QUIET = 32, MOST_QUIET = 256 };
/* A residual counts up to so many standard deviations; or the second, if the one before agrees. */
#define CLIP 5
#define GROSS 100

static void start_next_epoch(monitor_state *state, real samples, int most)
{
    state->tests.in_epoch = 0;
    state->tests.epoch_length =
        HOP * (int)LIBM(ceil)(clipped(samples, SHORTEST_EPOCH, REAL(most)) / HOP);
    start_epoch(&state->usual);
}

/* A quiet one waits until the step has time to learn from it. */
static int has_epoch_ended(const monitor_tests *tests)
{
    return tests->in_epoch > 0 && tests->in_epoch >= tests->epoch_length;
}

static void start_look(monitor_tests *tests)
{
    for (int c = 0; c < CHANNELS; c++) {
        monitor_look *look = &tests->looks[c];
        fill(look->gramian, PACKED(ROW), 0);
        fill(look->scores, 1 + FAULTS, 0);
        fill(look->doubts, 1 + FAULTS, 0);
        look->gross_squares = look->squares = look->squared_changes = 0;
    }
    tests->in_look = 0;
}

static void restart_sums(monitor_tests *tests)
{
    fill(tests->sums, TESTS, 0);
    fill(tests->highest, TESTS, 0);
    fill(tests->totals, TESTS, 0);
}

/* How far the peaks of some tests have gone beyond what white noise gives, at most. */
static real excess_of(const monitor_tests *tests, int first, int stop, int stride, real level)
{
    real peak = 0;
    for (int test = first; test < stop; test += stride) peak = larger(peak, tests->peaks[test]);
    return larger(peak - level - (MONITOR_IS_CALIBRATED ? 2 : REAL(4.5)), 0) / larger(level, 1);
}

/* A threshold is higher by three times as much as its test's peaks have been. The error behind
 * those might have had either sign, have met any fault's regressor, and have been twice as large.
 */
static void set_thresholds(monitor_tests *tests)
{
    real levels[SIZES + 2];
    for (int k = 0; k < SIZES + 2; k++) {
        const real count = excursions[k] * tests->quiet_samples;
        levels[k] = LIBM(log1p)(count + root_of(2 * count));
    }
    for (int group = 0; group <= CHANNELS; group++) { /* each channel's mean, and then all faults */
        const int first = ALONG * group,
                  stop = group < CHANNELS ? first + ALONG : (int)FIRST_OF_VARIANCES;
        real of_smaller = 0;
        for (int k = SIZES - 1; k >= 0; k--) {
            const real excess = excess_of(tests, first + k, stop, SIZES, levels[k]);
            for (int test = first + k; test < stop; test += SIZES)
                tests->thresholds[test] =
                    white_thresholds[test] * (1 + 3 * larger(excess, of_smaller));
            of_smaller = excess;
        }
    }
    for (int test = FIRST_OF_VARIANCES; test < TESTS; test++) {
        const real excess = excess_of(tests, test, test + 1, 1, levels[SIZES + test % 2]);
        tests->thresholds[test] = white_thresholds[test] * (1 + 3 * excess);
    }
}

/* Without healthy runs, nothing is tested until the first samples have shown the noise. */
static void start_tests(monitor_state *state)
{
    monitor_tests *tests = &state->tests;
    copy(tests->peaks, healthy_peaks, TESTS);
    fill(tests->thresholds, TESTS, ENDLESS);
    fill(tests->roughness, CHANNELS, 1);
    tests->quiet_samples = HEALTHY_SAMPLES;
    if (MONITOR_WARM_UP == 0) set_thresholds(tests);
    start_next_epoch(state, MONITOR_WARM_UP, LONGEST_EPOCH);
}

/* The healthy runs' autoregression. A channel's first rows have no past, and count as lost. */
static int whiten(monitor_tests *tests, int channel, real *columns)
{
    real(*recent)[FILTERED] = tests->recent[channel];
    if (!MONITOR_IS_CALIBRATED) return 1;
    for (int lag = MONITOR_TAPS - 1; lag > 0; lag--) copy(recent[lag], recent[lag - 1], FILTERED);
    copy(recent[0], columns, FILTERED);
    fill(columns, FILTERED, 0);
    for (int lag = 0; lag < MONITOR_TAPS; lag++)
        add_scaled(columns, whitening[channel][lag], recent[lag], FILTERED);
    tests->recent_count[channel] += tests->recent_count[channel] < MONITOR_TAPS;
    return tests->recent_count[channel] == MONITOR_TAPS;
}

/* The weighted energy of a direction in this look so far. */
static real energy_in_look(const monitor_state *state, int direction)
{
    const int k = direction < CHANNELS ? 0 : 1 + OFFSETS + direction - CHANNELS;
    real sum = 0;
    for (int c = 0; c < CHANNELS; c++)
        if (k > 0 || c == direction)
            sum += squared(state->usual.weights[c]) * state->tests.looks[c].gramian[at(k, k)];
    return sum;
}

/* Its mean since the start, with the rows of this look. */
static real mean_energy(const monitor_state *state, int direction)
{
    const monitor_tests *tests = &state->tests;
    const real mean = tests->mean_energies[direction], rows = REAL(tests->in_look);
    return mean + (energy_in_look(state, direction) - rows * mean) / (tests->energy_count + rows);
}

/* How large the residual of a healthy run may be beyond its noise. `usual_sizes` are the roots of
 * the faults' mean energies: first order can get the shape of a tolerated effect wrong. */
static real band_of(const monitor_state *state, int channel, const real *row,
                    const real *usual_sizes)
{
    const real weight = state->usual.weights[channel], *regressors = row + 1 + OFFSETS;
    const real distance = TERMS > 0 ? distance_of(&state->usual, state->conditions.position) : 0;
    real band = state->usual.has_unknowns ? weight * doubt_of(&state->usual, channel, row) : 0;
    for (int f = 0; f < FAULTS && (MONITOR_HAS_TOLERANCES || TERMS > 0); f++) {
        const real effect = weight * size_of(regressors[f]);
        band += larger(effect, usual_sizes[f]) * tolerances[f];
        band += distance * effect * unknown_limits[CHANNELS + OFFSETS + f];
    }
    return band;
}

/* Add one channel's row to the look. It is null if it does not count. */
static void add_to_look(monitor_state *state, int channel, const real *row, const real *usual_sizes)
{
    monitor_look *look = &state->tests.looks[channel];
    const real before = state->tests.last[channel];
    real beyond = 0;
    if (row) {
        const real residual = row[ROW - 1] * state->usual.weights[channel];
        const real band = band_of(state, channel, row, usual_sizes);
        const real counted = clipped(residual, -CLIP - band, CLIP + band);
        beyond = residual - clipped(residual, -band, band);
        look->scores[0] += counted;
        look->doubts[0] += band;
        for (int f = 0; f < FAULTS; f++) {
            look->scores[1 + f] += row[1 + OFFSETS + f] * counted;
            look->doubts[1 + f] += size_of(row[1 + OFFSETS + f]) * band;
        }
    }
    const real square = beyond * beyond,
               agreed = smaller(smaller(square, before * before), GROSS * GROSS);
    look->gross_squares += beyond * before > 0 ? agreed : 0;
    look->squares += smaller(square, CLIP * CLIP);
    look->squared_changes += smaller(squared(beyond - before), 2 * CLIP * CLIP);
    state->tests.last[channel] = beyond;
}

/* Without healthy runs, noise that grows would pass for any fault. So each channel counts less
 * where its changes are clearly rougher than usual; a smooth fault hardly moves those. */
static real weight_in_look(monitor_state *state, int channel)
{
    real *roughness = &state->tests.roughness[channel];
    if (MONITOR_IS_CALIBRATED) return state->usual.weights[channel];
    *roughness = ROUGHNESS_KEPT * *roughness +
                 (1 - ROUGHNESS_KEPT) * state->tests.looks[channel].squared_changes / (2 * HOP);
    return state->usual.weights[channel] / (*roughness > REAL(1.5) ? *roughness : 1);
}

/* Each test's l for the look that has ended. */
static void find_increments(monitor_state *state, real *increments)
{
    monitor_tests *tests = &state->tests;
    real weights[CHANNELS];
    for (int c = 0; c < CHANNELS; c++) weights[c] = weight_in_look(state, c);
    for (int direction = 0; direction < DIRECTIONS; direction++) {
        const int place = direction < CHANNELS ? 0 : 1 + direction - CHANNELS,
                  k = place > 0 ? OFFSETS + place : 0;
        real score = 0, doubt = 0, energy = 0, size = 2;
        for (int c = 0; c < CHANNELS; c++) {
            const monitor_look *look = &tests->looks[c];
            if (place == 0 && c != direction) continue;
            score += weights[c] * look->scores[place];
            doubt += weights[c] *
                     (look->doubts[place] + (place == 0 ? MEAN_ALLOWANCE * look->gramian[0] : 0));
            energy += weights[c] * state->usual.weights[c] * look->gramian[at(k, k)];
        }
        tests->mean_energies[direction] = mean_energy(state, direction);
        const real unit = 1 / root_of(larger(tests->mean_energies[direction], 0) + TINY);
        for (int i = ALONG * direction; i < ALONG * direction + SIZES; i++, size /= 2) {
            const real price = size * (doubt * unit + size * (energy * unit * unit) / 2);
            increments[i] = size * score * unit - price;
            increments[i + SIZES] = -size * score * unit - price;
        }
    }
    for (int c = 0; c < CHANNELS; c++) { /* for variances that have grown 25 times, and 4 */
        const monitor_look *look = &tests->looks[c];
        const real count = look->gramian[0] / squared(state->usual.colours[c]);
        increments[FIRST_OF_VARIANCES + 2 * c] =
            REAL(0.48) * look->gross_squares - REAL(1.6094379124341003) * count;
        increments[FIRST_OF_VARIANCES + 2 * c + 1] =
            REAL(0.375) * look->squares - REAL(0.6931471805599453) * count;
    }
    tests->energy_count += HOP;
}

static void learn_from_epoch(monitor_state *state)
{
    monitor_tests *tests = &state->tests;
    const real fading = LIBM(exp)(-REAL(tests->in_epoch) / MEMORY);
    real old_weights[CHANNELS], steps[UNKNOWNS], in_new_noise = 0;
    copy(old_weights, state->usual.weights, CHANNELS);
    learn_usual(&state->usual, fading, steps);
    for (int b = 0; b < MONITOR_BLOCKS && state->usual.has_unknowns; b++)
        move_gramian(state->window.blocks[b], steps);
    for (int c = 0; c < CHANNELS; c++)
        in_new_noise += squared(state->usual.weights[c] / old_weights[c]) / CHANNELS;
    for (int direction = 0; direction < DIRECTIONS; direction++)
        tests->mean_energies[direction] *= in_new_noise;
    tests->energy_count *= fading;
    if (tests->samples - tests->in_epoch <
        MONITOR_WARM_UP) { /* the sums were made for other noise */
        restart_sums(tests);
        fill(tests->roughness, CHANNELS, 1);
    } else { /* a sum that is still rising has set no peak, so no small fault raises its threshold
              */
        for (int i = 0; i < TESTS; i++)
            tests->peaks[i] = larger(tests->peaks[i], tests->highest[i] - tests->sums[i]);
        tests->quiet_samples += REAL(tests->in_epoch);
    }
    set_thresholds(tests);
    start_next_epoch(state, REAL(tests->samples) / 4, LONGEST_EPOCH);
}

/* Among these, the test with the highest sum that has passed its threshold. */
static int highest_passed(const monitor_tests *tests, int first, int stop)
{
    int best = NO_TEST;
    for (int i = first; i < stop; i++)
        if (tests->highest[i] > tests->thresholds[i] &&
            (best == NO_TEST || tests->highest[i] > tests->highest[best]))
            best = i;
    return best;
}

static int has_fallen(const monitor_tests *tests, int test)
{
    return test == NO_TEST || tests->totals[test] < -2 * tests->thresholds[test];
}

static int has_gone(const monitor_tests *tests)
{
    const monitor_alarm *alarm = &tests->alarm;
    if (REAL(alarm->quiet) < clipped(REAL(alarm->lasted), LEAST_QUIET, MOST_QUIET)) return 0;
    for (int i = 0; i < TESTS; i++)
        if (!(tests->sums[i] < tests->thresholds[i] / 2)) return 0;
    return has_fallen(tests, alarm->highest) && has_fallen(tests, alarm->lasting_leader);
}

/* The sums start again whenever one has passed its threshold. The highest of them holds the alarm.
 * So does the highest of a fault, if that fault and its sign led the time before too.
 *
 * A plant that is healthy again is still in a state to which the fault has led it. So this gives
 * whether the sums rise far slower than they did, and the state should be found anew. */
static int review_alarm(monitor_state *state)
{
    monitor_tests *tests = &state->tests;
    monitor_alarm *alarm = &tests->alarm;
    const int highest = highest_passed(tests, 0, TESTS);
    const int leader = highest_passed(tests, FIRST_OF_FAULTS, FIRST_OF_VARIANCES);
    const real since_review = tests->since_review;
    tests->since_review = 0;
    start_next_epoch(state, (REAL(alarm->lasted) + REAL(alarm->quiet)) / 8, LONGEST_REVIEW);
    if (highest == NO_TEST) {
        if (has_gone(tests)) {
            alarm->is_up = 0;
            restart_sums(tests);
        }
        return 0;
    }
    if (leader != NO_TEST) {
        if (alarm->leader != NO_TEST && leader / SIZES == alarm->leader / SIZES)
            alarm->lasting_leader = leader;
        alarm->leader = leader;
    }
    const real speed = tests->highest[highest] / since_review;
    const int is_fading = speed < REAL(0.4) * alarm->fastest;
    alarm->lasted = counted_on(alarm->lasted, alarm->quiet);
    alarm->quiet = 0;
    alarm->highest = highest;
    alarm->fastest = is_fading ? 0 : larger(speed, alarm->fastest);
    restart_sums(tests);
    return is_fading;
}

static void raise_alarm(monitor_tests *tests)
{
    monitor_alarm *alarm = &tests->alarm;
    alarm->is_up = 1;
    alarm->leader = alarm->lasting_leader = NO_TEST;
    alarm->lasted = alarm->quiet = 0;
    alarm->fastest = 0;
    tests->since_review = REAL(tests->samples);
    copy(tests->highest, tests->sums, TESTS);
}

/* Gives whether the plant's state should be found anew. */
static int end_look(monitor_state *state)
{
    monitor_tests *tests = &state->tests;
    const int was_up = tests->alarm.is_up;
    real increments[TESTS];
    int passes = 0;
    find_increments(state, increments);
    for (int i = 0; i < TESTS; i++) {
        tests->sums[i] = larger(tests->sums[i] + increments[i], 0);
        tests->highest[i] = larger(tests->highest[i], tests->sums[i]);
        passes |= tests->sums[i] > tests->thresholds[i];
    }
    tests->samples = counted_on(tests->samples, HOP);
    tests->in_epoch += HOP;
    if (was_up) {
        add_scaled(tests->totals, 1, increments, TESTS);
        tests->alarm.quiet = counted_on(tests->alarm.quiet, HOP);
        tests->since_review += HOP;
    }
    for (int c = 0; c < CHANNELS && !was_up; c++) {
        const real energy = total_excitation(tests->looks[c].gramian) + TINY;
        add_scaled(state->usual.epochs[c].plain, 1, tests->looks[c].gramian, PACKED(ROW));
        state->usual.epoch_positions[0] += energy;
        add_scaled(state->usual.epoch_positions + 1, energy, state->conditions.position, TERMS);
    }
    move_window(&state->window, tests->looks, was_up);
    start_look(tests);

    const int rises = passes && !was_up;
    if (rises) raise_alarm(tests);
    return (rises || (was_up && has_epoch_ended(tests))) && review_alarm(state);
}

/* Take in what the filters gave for one sample. Gives whether the state should be found anew. */
static int run_tests(monitor_state *state, real columns[][FILTERED], int *is_read)
{
    monitor_tests *tests = &state->tests;
    real rows[CHANNELS][ROW], usual_sizes[FAULTS];
    for (int c = 0; c < CHANNELS; c++) {
        real *row = rows[c];
        columns[c][RESIDUAL] -= dot(columns[c] + OFFSETS, state->conditions.changes, FAULTS);
        is_read[c] = is_read[c] && whiten(tests, c, columns[c]);
        if (!is_read[c]) continue;
        row[0] = 1;
        copy(row + 1, columns[c], FILTERED);
        row[ROW - 1] -=
            state->usual.values[c] + dot(row + 1, state->usual.values + CHANNELS, FITTED);
        add_square(tests->looks[c].gramian, row, ROW);
#if !MONITOR_IS_CALIBRATED
        if (!tests->alarm.is_up) note_row(&state->usual.epochs[c], row);
#endif
    }
    tests->in_look++;
    for (int f = 0; f < FAULTS; f++)
        usual_sizes[f] =
            MONITOR_HAS_TOLERANCES ? root_of(larger(mean_energy(state, CHANNELS + f), 0)) : 0;
    for (int c = 0; c < CHANNELS; c++) add_to_look(state, c, is_read[c] ? rows[c] : 0, usual_sizes);
    return tests->in_look == HOP && end_look(state);
}
