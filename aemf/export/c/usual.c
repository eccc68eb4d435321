
/* ==== 5. The run's own parameters and noise ====
 *
 * Healthy runs differ a little, so a run is compared with its own past. Its unknowns are a constant
 * in each channel, the offsets and the faults. They are estimated under a prior, and kept within
 * the limits of a healthy rig. That is done at the end of each epoch in which no alarm is up.
 *
 * The last column of every Gramian is the residual less what the present values explain. So no
 * large offset cancels in them; and they are moved when the values are. */

/* Slow noise shows in sums of so many residuals. */
enum { BATCH = 16, FITTED = OFFSETS + FAULTS };

/* The place among all columns of entry k of a channel's row. */
static inline int column_of(int channel, int k) { return k > 0 ? CHANNELS - 1 + k : channel; }

static void add_channel(real *gramian, int channel, const real *of_rows)
{
    for (int i = 0; i < ROW; i++) {
        real *row = gramian + PACKED(column_of(channel, i));
        row[channel] += of_rows[PACKED(i)];
        add_scaled(row + CHANNELS, 1, of_rows + PACKED(i) + 1, i);
    }
}

/* For values that have moved by these steps. */
static void move_gramian(real *gramian, const real *steps)
{
    real *last = gramian + PACKED(UNKNOWNS);
    last[UNKNOWNS] -= dot(steps, last, UNKNOWNS);
    for (int i = 0; i < UNKNOWNS; i++) {
        last[i] -= dot(gramian + PACKED(i), steps, i + 1);
        add_scaled(last, -steps[i], gramian + PACKED(i), i);
    }
    last[UNKNOWNS] -= dot(steps, last, UNKNOWNS);
}

/* Plain least squares for the offsets and the faults, without constants or a prior. Gives the
 * Cholesky factor; and the combination of the columns that is its residual. */
static void fit_plainly(const monitor_usual *usual, const real *gramian, real *factor,
                        real *combination)
{
    real *steps = combination + CHANNELS;
    for (int i = 0; i < FITTED; i++) {
        const real *row = gramian + PACKED(CHANNELS + i);
        copy(factor + PACKED(i), row + CHANNELS, i + 1);
        steps[i] = -gramian[at(UNKNOWNS, CHANNELS + i)] - dot(row, usual->values, CHANNELS);
    }
    factorise(factor, FITTED);
    solve(factor, steps, FITTED);
    copy(combination, usual->values, CHANNELS);
    combination[UNKNOWNS] = 1;
}

/* The effect, squared, of each fault at its natural size. */
static inline real excitation(const real *row)
{
    real sum = 0;
    for (int f = 0; f < FAULTS; f++) sum += squared(natural_sizes[f] * row[1 + OFFSETS + f]);
    return sum;
}

static real total_excitation(const real *of_rows)
{
    real sum = 0;
    for (int f = 0, k = 1 + OFFSETS; f < FAULTS; f++, k++)
        sum += squared(natural_sizes[f]) * of_rows[at(k, k)];
    return sum;
}

#if MONITOR_IS_CALIBRATED

/* The healthy runs count as 32 values of variance 1. Less noise counts only if shown in motion. */
static void learn_noise(monitor_usual *usual, int channel)
{
    const monitor_moments *moments = &usual->moments[channel];
    real variance = (moments->squares + 32) / (moments->count + 32);
    if (!(moments->energy > moments->count)) variance = larger(variance, 1);
    usual->weights[channel] = 1 / root_of(clipped(variance, LEAST_VARIANCE, MOST_VARIANCE));
}

#else

/* Without healthy runs, the noise's colour must be learnt too. */
static void note_row(monitor_epoch *epoch, const real *row)
{
    const real *before = epoch->last_row, energy = excitation(row);
    if (epoch->rows == 0) fill(epoch->last_row, ROW, 0);
    WHOLLY_UNROLLED for (int i = 0; i < ROW; i++)
    {
        const real now = row[i], then = before[i], weighted = energy * now;
        WHOLLY_UNROLLED for (int j = 0; j <= i; j++)
        {
            epoch->lagged[PACKED(i) + j] += now * before[j] + then * row[j];
            epoch->weighted[PACKED(i) + j] += weighted * row[j];
        }
    }
    copy(epoch->last_row, row, ROW);
    add_scaled(epoch->batch, 1, row, ROW);
    epoch->squared_energy += energy * energy;
    if (++epoch->rows % BATCH == 0) {
        add_square(epoch->batches, epoch->batch, ROW);
        fill(epoch->batch, ROW, 0);
    }
}

/* A variance from n values is raised by 64 / n. A channel counts as quieter than stated only where
 * it has been so in motion. Its colour is an autoregression's; or the batches', if clearly more. */
static void learn_noise(monitor_usual *usual, int channel)
{
    const monitor_moments *moments = &usual->moments[channel];
    const real count = moments->count + TINY, squares = moments->squares + TINY;
    const real energy = moments->energy + TINY, batches = larger(moments->batches, 1);
    const real count_in_motion = larger(energy * (energy / (moments->squared_energy + TINY)), 1);
    const real in_motion = moments->weighted_squares / energy * (1 + 64 / count_in_motion) +
                           REAL(1e-12) * energy / count;
    const real least = energy > 10 * squares ? smaller(in_motion, 1) : 1;
    const real plain = count > 1 ? squares / count : larger(squares, 1);
    const real variance = larger(plain * (1 + 64 / larger(count, 1)), least);

    const real correlation =
        squares > 2 * TINY ? clipped(moments->products / squares, 0, REAL(0.998)) : 0;
    const real inflation = (1 + correlation) / (1 - correlation);
    const real of_batches = (moments->batch_squares + TINY) / batches / (BATCH * squares / count);
    const real by_chance = 1 + REAL(2.5) * root_of(2 / batches);
    usual->colours[channel] = root_of(of_batches > by_chance * inflation ? of_batches : inflation);
    usual->weights[channel] =
        1 / root_of(clipped(variance, LEAST_VARIANCE, MOST_VARIANCE)) / usual->colours[channel];
}

#endif

/* Of what this combination of the columns leaves in the epoch. */
static void add_moments(monitor_usual *usual, int channel, const real *combination, real fading)
{
    const monitor_epoch *epoch = &usual->epochs[channel];
    monitor_moments *moments = &usual->moments[channel];
    real own[ROW];
    for (int k = 0; k < ROW; k++) own[k] = combination[column_of(channel, k)];
    moments->count = fading * moments->count + epoch->plain[0];
    moments->squares =
        fading * moments->squares + larger(quadratic_form(epoch->plain, own, ROW), 0);
    moments->energy = fading * moments->energy + total_excitation(epoch->plain);
#if !MONITOR_IS_CALIBRATED
    moments->products = fading * moments->products + quadratic_form(epoch->lagged, own, ROW) / 2;
    moments->batches = fading * moments->batches + REAL(epoch->rows / BATCH);
    moments->batch_squares =
        fading * moments->batch_squares + larger(quadratic_form(epoch->batches, own, ROW), 0);
    moments->squared_energy = fading * moments->squared_energy + epoch->squared_energy;
    moments->weighted_squares =
        fading * moments->weighted_squares + larger(quadratic_form(epoch->weighted, own, ROW), 0);
#endif
}

static void start_epoch(monitor_usual *usual)
{
    for (int c = 0; c < CHANNELS; c++) {
        monitor_epoch *epoch = &usual->epochs[c];
        fill(epoch->plain, PACKED(ROW), 0);
#if !MONITOR_IS_CALIBRATED
        fill(epoch->lagged, PACKED(ROW), 0);
        fill(epoch->weighted, PACKED(ROW), 0);
        fill(epoch->batches, PACKED(ROW), 0);
        fill(epoch->batch, ROW, 0);
        epoch->squared_energy = 0;
        epoch->rows = 0;
#endif
    }
    fill(usual->epoch_positions, 1 + TERMS, 0);
}

/* The factor of the information in units of the prior. An unknown that is held has none. */
static void factorise_information(const monitor_usual *usual, real weight, const int *is_held,
                                  real *factor)
{
    for (int i = 0; i < UNKNOWNS; i++) {
        for (int j = 0; j <= i; j++) {
            const real entry = weight * usual->stds[i] * usual->gramian[at(i, j)] * usual->stds[j];
            factor[at(i, j)] = REAL(i == j) + (is_held[i] || is_held[j] ? 0 : entry);
        }
    }
    factorise(factor, UNKNOWNS);
}

/* Gives the steps of the values. One that would pass its limit is put on it, and the others are
 * solved for again. The Gramian counts `weight` times. */
static void learn_unknowns(monitor_usual *usual, real weight, real *steps)
{
    real factor[PACKED(UNKNOWNS)], scores[UNKNOWNS];
    int is_held[UNKNOWNS], is_beyond = usual->has_unknowns;
    for (int i = 0; i < UNKNOWNS; i++) steps[i] = 0, is_held[i] = 0;
    for (int turn = 0; is_beyond; turn++) {
        factorise_information(usual, weight, is_held, factor);
        for (int i = 0; i < UNKNOWNS; i++) {
            real score = usual->gramian[at(UNKNOWNS, i)];
            for (int j = 0; j < UNKNOWNS && turn > 0; j++)
                score -= is_held[j] ? usual->gramian[at(i, j)] * steps[j] : 0;
            const int is_free = usual->stds[i] > 0 && !is_held[i];
            scores[i] =
                is_free ? weight * usual->stds[i] * score - usual->values[i] / usual->stds[i] : 0;
        }
        solve(factor, scores, UNKNOWNS);
        is_beyond = 0;
        for (int i = 0; i < UNKNOWNS; i++) {
            if (turn == 0) {
                column_of_inverse(factor, i, usual->error_root[i], UNKNOWNS);
                for (int j = i; j < UNKNOWNS; j++) usual->error_root[i][j] *= usual->stds[i];
            }
            if (is_held[i]) continue;
            steps[i] = scores[i] * usual->stds[i];
            const real value = usual->values[i] + steps[i];
            if (size_of(value) > unknown_limits[i]) {
                steps[i] = clipped(value, -unknown_limits[i], unknown_limits[i]) - usual->values[i];
                is_held[i] = is_beyond = 1;
            }
        }
    }
    for (int i = 0; i < UNKNOWNS; i++) { /* so that the steps are those that rounding allows */
        const real before = usual->values[i];
        usual->values[i] += steps[i];
        steps[i] = usual->values[i] - before;
    }
}

/* At the end of an epoch, in which the past has faded by this factor. */
static void learn_usual(monitor_usual *usual, real fading, real *steps)
{
    real factor[PACKED(FITTED)], combination[COLUMNS], least_weight = ENDLESS;
    for (int i = 0; i < PACKED(COLUMNS); i++) usual->gramian[i] *= fading;
    for (int c = 0; c < CHANNELS; c++) add_channel(usual->gramian, c, usual->epochs[c].plain);
    fit_plainly(usual, usual->gramian, factor, combination); /* so that no fault passes for noise */
    for (int c = 0; c < CHANNELS; c++) {
        add_moments(usual, c, combination, fading);
        learn_noise(usual, c);
        least_weight = smaller(least_weight, usual->weights[c]);
    }
    learn_unknowns(usual, squared(least_weight) / INFLATION, steps);
    move_gramian(usual->gramian, steps);
    for (int k = 0; k <= TERMS; k++)
        usual->positions[k] = fading * usual->positions[k] + usual->epoch_positions[k];
}

/* An offset that the user listed may be far beyond the first values. An output that begins at
 * exactly zero was made relative to a noisy reading, and has an offset as large as that noise. */
static void start_usual(monitor_usual *usual, monitor_filters *filters, const real *first_values)
{
    real steps[UNKNOWNS];
    copy(usual->stds, unknown_stds, UNKNOWNS);
    for (int o = 0; o < OFFSETS; o++) {
        const real first = first_values[offset_signals[o]];
        const int is_listed = o < MONITOR_LISTED_OFFSETS;
        real *std = &usual->stds[CHANNELS + o];
        filters->offsets[o] = is_listed || first == 0 ? offset_units[o] : 0;
        if (is_listed) *std = 1000 * (size_of(first) / offset_units[o] + 1 + filters->largest);
        else if (first != 0) *std = 0;
    }
    for (int i = 0; i < UNKNOWNS; i++) usual->has_unknowns |= usual->stds[i] > 0;
    fill(usual->weights, CHANNELS, 1);
    fill(usual->colours, CHANNELS, 1);
    learn_unknowns(usual, 0, steps);
}

/* The standard error of what the run's own values explain of a row. */
static real doubt_of(const monitor_usual *usual, int channel, const real *row)
{
    real errors[UNKNOWNS];
    copy(errors, usual->error_root[channel], UNKNOWNS);
    for (int i = CHANNELS; i < UNKNOWNS; i++)
        add_scaled(errors + i, row[1 + i - CHANNELS], usual->error_root[i] + i, UNKNOWNS - i);
    return root_of(dot(errors, errors, UNKNOWNS));
}

/* From the conditions under which those values were learnt. */
static real distance_of(const monitor_usual *usual, const real *position)
{
    real sum = 0;
    for (int k = 0; k < TERMS && usual->positions[0] > 0; k++)
        sum += squared(position[k] - usual->positions[1 + k] / usual->positions[0]);
    return root_of(sum);
}
