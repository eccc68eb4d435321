
/* ==== 3. The screen ====
 *
 * A reading that jumps is left out. If the next one goes on from there, the jump was real. If the
 * signal comes back, it was a spike. A repeated reading counts only if the sensor is a coarse one.
 */

/* A sensor's statistics are learnt after each few readings at first, and then after each so many.
 */
enum {
    FEW_READINGS = 32,
    LEARNT_EVERY = 256,
    LEAST_READINGS = 12,
    LONGEST_SPIKE = MONITOR_LONGEST_SPIKE
};
/* A longer run of samples that the filters cannot fill in is a gap. */
enum { LONGEST_BRIDGE = 3 };
/* The monitor is blind after so many samples without a reading, or so many of the usual waits. */
enum { LEAST_PATIENCE = 16, USUAL_WAITS = 4 };
/* A jump is this many times the noise; and the median change of unit noise. */
#define JUMP 9
#define MEDIAN_CHANGE REAL(0.954)

/* Whether the readings mostly last for several samples, and are no coarse sensor's. `sorted` holds
 * the sizes of the `count` changes that are not zero. */
static int is_slow(real *changes, int total, const real *sorted, int count)
{
    int whole_steps = 0, after_a_repeat = 0, regular = 0, lengths = 0, last_moment = -1;
    for (int i = 0; i < count; i++) {
        const real multiple = sorted[i] / sorted[0];
        whole_steps +=
            size_of(multiple - smaller(LIBM(floor)(multiple + REAL(0.5)), 3)) < REAL(0.05);
    }
    for (int i = 0; i < total; i++) { /* the changes give way to how long each reading lasted */
        if (changes[i] == 0) continue;
        if (last_moment >= 0) changes[lengths++] = REAL(i - last_moment);
        last_moment = i;
    }
    for (int i = 0; i < lengths; i++) after_a_repeat += changes[i] > 1;
    if (5 * after_a_repeat < 4 * lengths) return 0;
    if (5 * whole_steps < 4 * count) return 1;
    sort(changes, lengths);
    const real usual = quartile(changes, lengths, 2);
    for (int i = 0; i < lengths; i++) regular += changes[i] > 1 && size_of(changes[i] - usual) <= 1;
    return count >= 10 && 5 * regular > 4 * lengths &&
           quartile(sorted, count, 3) > REAL(1.5) * quartile(sorted, count, 1);
}

/* From so many of its kept readings, which begin at `first`. */
static void learn_sensor(monitor_sensor *sensor, int first, int readings, real noise_std)
{
    real changes[MONITOR_KEPT_READINGS], sizes[MONITOR_KEPT_READINGS];
    const int total = readings - 1, last = total - 1;
    int count = 0, turns = 0;
    if (readings < LEAST_READINGS) return;
    for (int i = 0; i < total; i++) {
        changes[i] = sensor->readings[(first + i + 1) % MONITOR_KEPT_READINGS] -
                     sensor->readings[(first + i) % MONITOR_KEPT_READINGS];
        sizes[i] = size_of(changes[i]);
        count += changes[i] != 0;
        turns += i > 0 && changes[i] * changes[i - 1] < 0;
    }
    sort(sizes, total);
    const real usual = sizes[last / 2] / MEDIAN_CHANGE,
               stated = noise_std > 0 ? noise_std : ENDLESS;
    const real if_coarse = larger(sizes[last - count / 5] / 2, usual > 0 ? usual : stated);
    const int always_changes = 10 * count > 9 * last;
    sensor->jump = JUMP * (always_changes ? usual : if_coarse);
    if (count < 3) return; /* too few to show what kind of sensor it is */
    if (always_changes)    /* a fine and noisy sensor never repeats itself */
        sensor->repeats_count = !(5 * turns > last && sizes[total - count] < noise_std / 2);
    else sensor->repeats_count = !is_slow(changes, total, sizes + total - count, count);
}

/* Its first `count` readings are in place. It must then be given them again. */
static void start_sensor(monitor_sensor *sensor, int count, real noise_std)
{
    real some[2 * LONGEST_SPIKE + 1], changes[2 * LONGEST_SPIKE];
    const int used = count < 2 * LONGEST_SPIKE + 1 ? count : 2 * LONGEST_SPIKE + 1;
    sensor->jump = ENDLESS;
    sensor->repeats_count = sensor->is_new = 1;
    sensor->previous = sensor->spike = sensor->marker = UNKNOWN;
    sensor->raised_for = LONGEST_SPIKE;
    learn_sensor(sensor, 0, count, noise_std);
    if (used <= 0) return;
    for (int i = 0; i < used; i++) some[i] = sensor->readings[i];
    for (int i = 1; i < used; i++) changes[i - 1] = size_of(some[i] - some[i - 1]);
    sort(some, used);
    sensor->last = quartile(some, used, 2);
    if (used == 1) return;
    sort(changes, used - 1);
    sensor->raised_jump = JUMP * quartile(changes, used - 1, 2);
}

/* Gives whether the statistics were learnt anew. */
static int keep_reading(monitor_sensor *sensor, real value, real noise_std)
{
    sensor->readings[sensor->count++ % MONITOR_KEPT_READINGS] = value;
    const int count = sensor->count,
              kept = count < MONITOR_KEPT_READINGS ? count : MONITOR_KEPT_READINGS;
    const int is_due = count == LEARNT_EVERY || (sensor->is_new && count % FEW_READINGS == 0);
    if (is_due) learn_sensor(sensor, count - kept, kept, noise_std);
    if (count == LEARNT_EVERY) sensor->count = sensor->is_new = 0;
    return is_due;
}

/* The readings in doubt were wrong. A value that has been so twice is an error marker. */
static void condemn(monitor_sensor *sensor)
{
    for (int i = 0; i < sensor->doubt_count; i++) {
        if (sensor->doubts[i] == sensor->spike) sensor->marker = sensor->spike;
        sensor->spike = sensor->doubts[i];
    }
    sensor->doubt_count = 0;
}

/* How far the recent inputs could have moved an output. */
static real reach(const monitor_screen *screen, int output)
{
    real total = 0;
    for (int j = 0; j < INPUTS; j++) {
        real least = ENDLESS, most = -ENDLESS;
        for (int k = 0; k < MONITOR_LOOKBACK; k++) {
            least = smaller(least, screen->recent_inputs[k][j]);
            most = larger(most, screen->recent_inputs[k][j]);
        }
        total += input_gains[output][j] * (most - least);
    }
    return total;
}

static int reading_counts(monitor_screen *screen, int output, real value)
{
    monitor_sensor *sensor = &screen->sensors[output];
    const real previous = sensor->previous, distance = size_of(value - sensor->last);
    real jump = sensor->jump;
    sensor->previous = value;
    const int is_repeat =
        value == previous && (distance > 0 || !sensor->repeats_count || sensor->is_repeating);
    const int is_marker = value == sensor->marker && distance > REAL(0.4) * jump;
    sensor->is_repeating = is_repeat;
    if (is_repeat || is_marker) {
        if (distance > 0) {
            sensor->doubts[sensor->doubt_count++] = value;
            condemn(sensor);
        }
        return 0;
    }
    if (sensor->raised_for > 0) jump = larger(jump, sensor->raised_jump);
    if (distance > jump) jump = larger(jump + reach(screen, output), 3 * sensor->change);
    const real step = size_of(value - previous), first_step = size_of(previous - sensor->last);
    const int goes_on = step < distance && step < 2 * first_step && previous != sensor->marker;
    if (goes_on ||
        sensor->doubt_count >= LONGEST_SPIKE) { /* so the next must be larger, for a while */
        sensor->raised_jump = larger(2 * smaller(distance, first_step), jump);
        sensor->raised_for = LEARNT_EVERY;
        sensor->doubt_count = 0;
    } else if (distance > jump) {
        sensor->doubts[sensor->doubt_count++] = value;
        return 0;
    }
    condemn(sensor);
    sensor->last = value;
    sensor->change = smaller(step, distance);
    return 1;
}

/* From the first samples, which are then screened as any others. */
static void start_screen(monitor_screen *screen, const monitor_sample *first, int count)
{
    for (int k = count - 1; k >= 0; k--)
        for (int j = 0; j < SIGNALS; j++)
            if (!first[k].is_lost[j]) screen->held[j] = first[k].values[j];
    for (int j = 0; j < OUTPUTS && MONITOR_SKIPS_OUTLIERS; j++) {
        int known = 0;
        for (int k = 0; k < count; k++)
            if (!first[k].is_lost[j]) screen->sensors[j].readings[known++] = first[k].values[j];
        start_sensor(&screen->sensors[j], known, noise_stds[j]);
        screen->held[j] = screen->sensors[j].last;
    }
}

/* Whether the filters could go on for any time while these signals are lost. */
static int is_bridged(const monitor_sample *sample)
{
    unsigned long pattern = 0;
    for (int j = OUTPUTS; j < SIGNALS; j++)
        if (sample->is_lost[j]) return 0;
    for (int j = 0; j < OUTPUTS; j++) pattern |= (unsigned long)sample->is_lost[j] << j;
    for (int i = 0; i < BRIDGED_PATTERNS; i++)
        if (bridged_patterns[i] == pattern) return 1;
    return 0;
}

/* Mark what is wrong as lost, and hold each signal over what is lost. Gives whether that took a
 * sort. */
static int run_screen(monitor_screen *screen, monitor_sample *sample)
{
    int any_read = 0, has_sorted = 0;
    screen->newest = (screen->newest + 1) % MONITOR_LOOKBACK;
    for (int j = SIGNALS - 1; j >= 0; j--) { /* the inputs first, since they may explain a jump */
        if (j < OUTPUTS && MONITOR_SKIPS_OUTLIERS) {
            if (!sample->is_lost[j]) {
                sample->is_lost[j] = !reading_counts(screen, j, sample->values[j]);
                has_sorted |= keep_reading(&screen->sensors[j], sample->values[j], noise_stds[j]);
            }
            screen->sensors[j].raised_for -= screen->sensors[j].raised_for > 0;
        }
        if (!sample->is_lost[j]) screen->held[j] = sample->values[j];
        sample->values[j] = screen->held[j];
        if (j < OUTPUTS) any_read |= !sample->is_lost[j];
        else screen->recent_inputs[screen->newest][j - OUTPUTS] = screen->held[j];
    }
    screen->unbridged =
        is_bridged(sample) ? 0 : screen->unbridged + (screen->unbridged <= LONGEST_BRIDGE);
    sample->is_gap |= screen->unbridged > LONGEST_BRIDGE;
    if (any_read) {
        screen->last_waits[0] = screen->last_waits[1];
        screen->last_waits[1] = screen->wait;
    }
    screen->wait = any_read ? 0 : counted_on(screen->wait, 1);
    return has_sorted;
}

/* A slow sensor's usual wait is no blindness. */
static int is_blind(const monitor_screen *screen)
{
    const long *waits = screen->last_waits, usual = waits[0] < waits[1] ? waits[0] : waits[1];
    return screen->wait > LEAST_PATIENCE && (screen->wait + USUAL_WAITS - 1) / USUAL_WAITS > usual;
}
