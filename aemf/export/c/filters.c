
/* ==== 4. The filters ====
 *
 * The plant's first state is unknown, and so is a value that was lost. A square-root Kalman filter
 * takes what those do out of the residual and the regressors, until the state is known again.
 * Its root S is upper triangular. Column j has the rows from 0 to STATES + j: first those of the
 * first state, which count only while that is being found; then the present state; then the
 * lost values of this sample.
 *
 * G. J. Bierman, Factorization Methods for Discrete Sequential Estimation, 1977. */

enum { ROOT_ROWS = 2 * STATES + SIGNALS, RESIDUAL = FILTERED - 1 };
/* A residual whose error is this many times the noise has gone to finding the state. */
#define USED_UP 100
/* The state is known once its error weighs a tenth of one sample, over all time to come. */
#define KNOWN REAL(0.35)

/* The signals that one sample lacks. */
typedef struct {
    int count, signals[SIGNALS];
} losses;

/* The row of A that begins here holds all of row i that is not zero. */
static inline int first_in_row(int i) { return i > 0 ? i - 1 : 0; }

/* Row i of (A - I) x + B z. */
static inline real change_of_state(const filter_table *table, int i, const real *x, const real *z)
{
    const int first = first_in_row(i);
    return dot(table->A_less_one[i] + first, x + first, STATES - first) +
           dot(table->B[i], z, SIGNALS);
}

static inline real residual_of(const filter_table *table, int channel, const real *x, const real *z)
{
    return dot(table->C[channel], x, STATES) + dot(table->D[channel], z, SIGNALS);
}

/* Givens' rotation of two columns that turns the pair (kept, dropped) into (length, 0). */
static inline real rotate(real *into, real *from, int first, int stop, real kept, real dropped)
{
    const real length = root_of(kept * kept + dropped * dropped);
    if (dropped == 0 || length == 0) return kept;
    const real cosine = kept / length, sine = dropped / length;
    UNROLLED for (int i = first; i < stop; i++)
    {
        const real a = into[i], b = from[i];
        into[i] = cosine * a + sine * b;
        from[i] = cosine * b - sine * a;
    }
    return length;
}

static void set_root(monitor_filters *filters, const real prior[][ROOM(STATES)])
{
    for (int j = 0; j < STATES; j++) {
        copy(filters->root[j], prior[j], STATES);
        copy(filters->root[j] + STATES, prior[j], STATES);
    }
}

/* Give each lost value a column of S, with this prior. */
static void note_losses(monitor_filters *filters, const monitor_sample *sample, const real *priors,
                        losses *lost)
{
    lost->count = 0;
    for (int j = 0; j < SIGNALS; j++) {
        if (!sample->is_lost[j]) continue;
        const int place = STATES + lost->count;
        lost->signals[lost->count++] = j;
        fill(filters->root[place], ROOT_ROWS, 0);
        fill(filters->columns[place], FILTERED, 0);
        filters->root[place][STATES + place] = priors[j];
    }
}

/* Take in one channel. Gives its standard deviation, and the gain on its whitened innovation. */
static real observe(monitor_filters *filters, const filter_table *table, int channel,
                    const losses *lost, int first_row, real *gain)
{
    real effects[STATES + SIGNALS] = {0}, deviation = 1;
    copy(effects, table->C[channel], STATES);
    for (int k = 0; k < lost->count; k++) effects[STATES + k] = table->D[channel][lost->signals[k]];
    fill(gain, ROOT_ROWS, 0);
    for (int j = 0; j < STATES + lost->count; j++) {
        real *column = filters->root[j];
        const real effect = dot(effects, column + STATES, j + 1);
        deviation = rotate(gain, column, first_row, STATES + j + 1, deviation, effect);
    }
    return deviation;
}

/* S becomes [A B] S, and is then made square and triangular again. */
static void advance_root(monitor_filters *filters, const filter_table *table, const losses *lost,
                         int first_row)
{
    real changes[ROOM(STATES)] = {0};
    for (int j = 0; j < STATES + lost->count; j++) {
        real *column = filters->root[j] + STATES;
        const int before = j < STATES ? j + 1 : STATES,
                  after = before < STATES ? before + 1 : STATES;
        for (int i = 0; i < after; i++) {
            const int first = first_in_row(i);
            changes[i] = dot(table->A_less_one[i] + first, column + first, before - first);
        }
        for (int k = 0; STATES + k <= j; k++)
            for (int i = 0; i < STATES; i++)
                changes[i] += table->B[i][lost->signals[k]] * column[STATES + k];
        add_scaled(column, 1, changes, after);
    }
    for (int i = STATES - 1; i >= 0; i--) { /* clear each row, but for its diagonal and beyond */
        real *column = filters->root[i];
        const int row = STATES + i;
        for (int k = i > 0 ? -1 : 0; k < lost->count; k++) {
            real *other = filters->root[k < 0 ? i - 1 : STATES + k];
            rotate(column, other, first_row, row + 1, column[row], other[row]);
            other[row] = 0;
        }
    }
}

static int is_state_known(const monitor_filters *filters, const filter_table *table)
{
    real sum = 0;
    for (int j = 0; j < STATES && sum <= KNOWN * KNOWN; j++)
        for (int i = 0; i <= j; i++)
            sum += squared(dot(table->visibility[i] + i, filters->root[j] + STATES + i, j + 1 - i));
    return sum <= KNOWN * KNOWN;
}

/* The first samples pass twice. The first time, they only show the state in which they began. */
static void start_first_pass(monitor_filters *filters, const filter_table *table)
{
    fill(filters->state, STATES, 0);
    fill(filters->mended, STATES, 0);
    fill(filters->first_state, STATES, 0);
    set_root(filters, table->first_prior);
    filters->energy = filters->energy_left = filters->largest = 0;
    filters->unknowns = STATES;
}

static void first_pass(monitor_filters *filters, const filter_table *table,
                       const monitor_sample *sample)
{
    real z[SIGNALS], gain[ROOT_ROWS], changes[2][ROOM(STATES)] = {{0}};
    losses lost = {0, {0}};
    copy(z, sample->values, SIGNALS);
    note_losses(filters, sample, table->first_loss, &lost);
    for (int c = 0; c < CHANNELS; c++) {
        const real unmended = residual_of(table, c, filters->state, sample->values);
        const real innovation = residual_of(table, c, filters->mended, z);
        const real white = innovation / observe(filters, table, c, &lost, 0, gain);
        add_scaled(filters->first_state, -white, gain, STATES);
        add_scaled(filters->mended, -white, gain + STATES, STATES);
        for (int k = 0; k < lost.count; k++) z[lost.signals[k]] -= white * gain[2 * STATES + k];
        filters->energy += squared(unmended);
        filters->energy_left += squared(white);
        filters->largest = larger(filters->largest, size_of(unmended));
    }
    for (int i = 0; i < STATES; i++) {
        changes[0][i] = change_of_state(table, i, filters->state, sample->values);
        changes[1][i] = change_of_state(table, i, filters->mended, z);
    }
    add_scaled(filters->state, 1, changes[0], STATES);
    add_scaled(filters->mended, 1, changes[1], STATES);
    advance_root(filters, table, &lost, 0);
    filters->unknowns += lost.count;
}

/* A state that was fitted to mere noise would pass for excitation. So it must stand out, by the
 * approximation of Wilson and Hilferty to the chi-squared quantile at 1e-4. */
static void start_second_pass(monitor_filters *filters, const filter_table *table)
{
    const real unknowns = larger(REAL(filters->unknowns), 1), spread = 2 / (9 * unknowns);
    const real cube_root = 1 - spread + REAL(3.719) * root_of(spread);
    const real variance = filters->energy_left / larger(MONITOR_TO_BEGIN * CHANNELS - unknowns, 1);
    const real by_chance = variance * unknowns * cube_root * cube_root * cube_root;
    const int stands_out = filters->energy - filters->energy_left > by_chance;
    for (int i = 0; i < STATES; i++) {
        filters->state[i] = stands_out ? filters->first_state[i] : 0;
        filters->dropped[i] = 0;
        fill(filters->columns[i], FILTERED, 0);
    }
    set_root(filters, table->second_prior);
    filters->is_uncertain = 1;
    filters->since_check = 0;
}

/* The regressors run on the stand-ins. So those become the values that make the residual least. */
static void predict_lost_outputs(const monitor_filters *filters, const filter_table *table,
                                 const losses *lost, real *z)
{
    real gramian[PACKED(SIGNALS)] = {0}, steps[SIGNALS] = {0}, effects[SIGNALS] = {0};
    for (int c = 0; c < CHANNELS; c++) {
        for (int k = 0; k < lost->count; k++) effects[k] = table->D[c][lost->signals[k]];
        add_square(gramian, effects, lost->count);
        add_scaled(steps, residual_of(table, c, filters->state, z), effects, lost->count);
    }
    factorise(gramian, lost->count);
    solve(gramian, steps, lost->count);
    for (int k = 0; k < lost->count; k++) z[lost->signals[k]] -= steps[k];
}

/* One row of the filters' equations, for all columns: what does not come from their own states.
 * `gains` is that row of [B; D], and `given` is [x; z]. */
static inline void drive(const monitor_filters *filters, const filter_table *table, int row,
                         const real *gains, const real *given, real *columns)
{
    real faults[FAULTS];
    fill(faults, FAULTS, 0);
    for (int j = 0; j < STATES + SIGNALS; j++)
        add_scaled(faults, given[j], table->derivatives[row][j], FAULTS);
    for (int o = 0; o < OFFSETS; o++) columns[o] = filters->offsets[o] * gains[offset_signals[o]];
    copy(columns + OFFSETS, faults, FAULTS);
    columns[RESIDUAL] = 0;
}

/* What the columns' own states add to it, from `first` on; and their lost values. */
static inline void add_own(const monitor_filters *filters, const real *on_states, int first,
                           const real *gains, const losses *lost, real *columns)
{
    real sums[FILTERED];
    copy(sums, columns, FILTERED);
    for (int j = first; j < STATES; j++)
        add_scaled(sums, on_states[j], filters->columns[j], FILTERED);
    for (int k = 0; k < lost->count; k++)
        add_scaled(sums, gains[lost->signals[k]], filters->columns[STATES + k], FILTERED);
    copy(columns, sums, FILTERED);
}

static void advance_states(monitor_filters *filters, const filter_table *table, const real *given,
                           const losses *lost)
{
    real changes[ROOM(STATES)][FILTERED];
    for (int i = 0; i < STATES; i++) {
        drive(filters, table, i, table->B[i], given, changes[i]);
        add_own(filters, table->A_less_one[i], first_in_row(i), table->B[i], lost, changes[i]);
    }
    for (int i = 0; i < STATES;
         i++) { /* Kahan's sum: a slow state's change is far below its digits */
        const real change = change_of_state(table, i, given, given + STATES) + filters->dropped[i];
        filters->state[i] = given[i] + change;
        filters->dropped[i] = change - (filters->state[i] - given[i]);
        add_scaled(filters->columns[i], 1, changes[i], FILTERED);
    }
}

/* Subnormal numbers are slow. */
static void drop_what_has_died_out(monitor_filters *filters)
{
    for (int i = 0; i < STATES; i++) {
        if (size_of(filters->state[i]) < DIED_OUT) filters->state[i] = filters->dropped[i] = 0;
        for (int k = 0; k < FILTERED; k++)
            if (size_of(filters->columns[i][k]) < DIED_OUT) filters->columns[i][k] = 0;
    }
}

/* Gives each channel's columns, and whether they count. */
static void run_filters(monitor_filters *filters, const filter_table *table,
                        const monitor_sample *sample, real rows[][FILTERED], int *is_read)
{
    real given[STATES + SIGNALS], gain[ROOT_ROWS], *z = given + STATES;
    losses lost = {0, {0}};
    copy(given, filters->state, STATES);
    copy(z, sample->values, SIGNALS);
    note_losses(filters, sample, table->second_loss, &lost);
    if (lost.count > 0) {
        filters->is_uncertain = 1;
        if (MONITOR_RUNS_ON_OUTPUTS && is_bridged(sample))
            predict_lost_outputs(filters, table, &lost, z);
    }
    for (int c = 0; c < CHANNELS; c++) {
        drive(filters, table, STATES + c, table->D[c], given, rows[c]);
        rows[c][RESIDUAL] = residual_of(table, c, given, z);
        add_own(filters, table->C[c], 0, table->D[c], &lost, rows[c]);
        is_read[c] = 1;
        if (!filters->is_uncertain) continue;
        const real deviation = observe(filters, table, c, &lost, STATES, gain);
        is_read[c] = deviation <= USED_UP;
        for (int k = 0; k < FILTERED; k++) rows[c][k] /= deviation;
        for (int i = 0; i < STATES + lost.count; i++)
            add_scaled(filters->columns[i], -gain[STATES + i], rows[c], FILTERED);
    }
    advance_states(filters, table, given, &lost);
    if (filters->is_uncertain) advance_root(filters, table, &lost, STATES);
    if (++filters->since_check < MONITOR_CHECK_EVERY) return;
    filters->since_check = 0;
    drop_what_has_died_out(filters);
    if (filters->is_uncertain && is_state_known(filters, table)) {
        filters->is_uncertain = 0;
        for (int j = 0; j < STATES; j++) fill(filters->root[j], ROOT_ROWS, 0);
    }
}
