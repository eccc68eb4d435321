
/* ==== 6. The window ====
 *
 * It is the sum of some blocks, and moves by one block at a time. Its least squares gives the sizes
 * to first order. Alarms do not wait for it; only a change just beyond a tolerance is found here.
 */

/* A fault is undetermined beyond this standard error, in natural sizes. */
#define UNDETERMINED REAL(0.5)
/* A cause must remove so many variances of the noise, and leave no more than so many for each row.
 */
#define STANDS_OUT 16
#define LEFT_BY_NOISE REAL(1.5)
/* First order leaves a share of what it removes: the square of size times curvature, within these.
 */
#define LEAST_LEFT REAL(0.08)
#define MOST_LEFT REAL(0.9)

static void clear_window(monitor_window *window)
{
    for (int b = 0; b < MONITOR_BLOCKS; b++) fill(window->blocks[b], PACKED(COLUMNS), 0);
    fill(window->faults, FAULTS, UNKNOWN);
    fill(window->errors, FAULTS, UNKNOWN);
    window->in_block = window->filled = window->is_due = 0;
}

/* Of so many of the newest. Gives their rows. */
static real sum_blocks(const monitor_window *window, int count, real *gramian)
{
    real rows = 0;
    fill(gramian, PACKED(COLUMNS), 0);
    for (int age = 0; age < count; age++)
        add_scaled(gramian, 1,
                   window->blocks[(window->newest + MONITOR_BLOCKS - age) % MONITOR_BLOCKS],
                   PACKED(COLUMNS));
    for (int c = 0; c < CHANNELS; c++) rows += gramian[at(c, c)];
    return rows;
}

/* Whether a fault lies beyond its allowance by the margin of a test: 0 raises, and 1 clears. */
static int is_beyond_margin(int test, int fault, real excess, real variance)
{
    const real *margin = tolerance_margins[test][fault], knee = margin[0];
    const real squared_margin =
        margin[1] + margin[2] * smaller(variance, knee) + margin[3] * larger(variance - knee, 0);
    return excess > 0 && excess * excess > squared_margin;
}

/* A tolerated change within the window moves the other faults by as many standard errors as it has.
 */
static void test_sizes(monitor_window *window, const real *variances)
{
    real leaks[FAULTS], all_leaks = 0;
    for (int f = 0; f < FAULTS; f++) {
        const real tolerated = smaller(size_of(window->faults[f]), window_tolerances[f]);
        leaks[f] = is_nan(window->faults[f]) ? 0 : larger(tolerated / root_of(variances[f]) - 2, 0);
        all_leaks += leaks[f];
    }
    for (int f = 0; f < FAULTS; f++) {
        if (is_nan(window->faults[f])) continue;
        const real allowance =
            larger(window_tolerances[f], root_of(variances[f]) * (all_leaks - leaks[f]));
        const real excess = size_of(window->faults[f]) - allowance;
        window->is_beyond[f] =
            (unsigned char)is_beyond_margin(window->is_beyond[f], f, excess, variances[f]);
    }
}

static void find_sizes(monitor_window *window, const monitor_usual *usual)
{
    real gramian[PACKED(COLUMNS)], factor[PACKED(FITTED)], combination[COLUMNS];
    real column[FITTED], variances[FAULTS], colour = 1;
    const real dof = sum_blocks(window, MONITOR_BLOCKS, gramian) - FITTED;
    fit_plainly(usual, gramian, factor, combination);
    for (int c = 0; c < CHANNELS; c++) colour = larger(colour, usual->colours[c]);
    const real left = larger(quadratic_form(gramian, combination, COLUMNS),
                             ROUNDING * gramian[at(UNKNOWNS, UNKNOWNS)]);
    for (int f = 0; f < FAULTS; f++) {
        const int place = CHANNELS + OFFSETS + f;
        column_of_inverse(factor, OFFSETS + f, column, FITTED);
        const real inverse = dot(column, column, FITTED);
        variances[f] = inverse * squared(colour) * left / dof;
        const real judged =
            larger(variances[f], inverse * REAL(1e-4)); /* a log without noise shows not all */
        const int is_determined = dof >= 2 && judged < squared(UNDETERMINED * natural_sizes[f]) &&
                                  inverse * gramian[at(place, place)] * ROUNDING < REAL(0.01);
        window->faults[f] = is_determined ? usual->values[place] - combination[place] : UNKNOWN;
        window->errors[f] = is_determined
                                ? root_of(WINDOW_INFLATION * variances[f] + spread_variances[f])
                                : UNKNOWN;
    }
    if (MONITOR_HAS_TOLERANCES) test_sizes(window, variances);
}

/* The best of some causes, each fitted alone: what it removes of the residual's sum of squares. */
typedef struct {
    int cause;
    real removed, by_the_next, size;
} contest;

static contest best_of(const real *gramian, int first, int stop, real variance)
{
    const real *scores = gramian + PACKED(UNKNOWNS);
    contest best = {MONITOR_NO_CAUSE, 0, 0, 0};
    for (int cause = first; cause < stop; cause++) {
        const int is_fault = cause < FAULTS, place = CHANNELS + OFFSETS + cause;
        const real *of_bias = bias_effects[is_fault ? 0 : cause - FAULTS];
        const real score = is_fault ? scores[place] : dot(of_bias, scores, CHANNELS);
        const real energy =
            is_fault ? gramian[at(place, place)] : quadratic_form(gramian, of_bias, CHANNELS);
        const real size = score / (energy + TINY), removed = size * score;
        if (is_fault && energy * squared(natural_sizes[cause]) < variance)
            continue; /* not excited */
        best.by_the_next = larger(best.by_the_next, smaller(removed, best.removed));
        if (removed <= best.removed) continue;
        best.cause = cause;
        best.removed = removed;
        best.size = size;
    }
    return best;
}

/* From the blocks since the alarm rose. A bias is exact, and must leave only noise. A fault may
 * also leave what first order would. A name stays until another is clearly better, so that a plant
 * at rest changes nothing. */
static void find_cause(monitor_window *window, const monitor_usual *usual)
{
    real gramian[PACKED(COLUMNS)], variance = 0;
    const int count = window->since_onset < window->filled ? window->since_onset : window->filled;
    const real rows = sum_blocks(window, count, gramian), total = gramian[at(UNKNOWNS, UNKNOWNS)];
    for (int c = 0; c < CHANNELS; c++) variance = larger(variance, 1 / squared(usual->weights[c]));
    const real margin = STANDS_OUT * variance * INFLATION,
               noise = LEFT_BY_NOISE * rows * variance + margin;

    const contest fault = best_of(gramian, 0, FAULTS, variance);
    const contest bias = best_of(gramian, FAULTS, MONITOR_CAUSES, variance);
    const int is_a_bias = total - bias.removed < noise && bias.removed > fault.removed + margin;
    const contest best = is_a_bias ? bias : fault;
    const real share =
        is_a_bias || best.cause < 0 ? 0 : squared(curvatures[fault.cause] * best.size);
    const real second_order = is_a_bias ? 0 : best.removed * clipped(share, LEAST_LEFT, MOST_LEFT);
    const real left = total - best.removed, doubt = margin + larger(left - noise, 0);
    const real by_the_next = larger(best.by_the_next, is_a_bias ? fault.removed : bias.removed);
    const real by_the_named =
        window->cause < 0 ? 0
                          : best_of(gramian, window->cause, window->cause + 1, variance).removed;
    /* Until the whole window lies after the onset, a slow plant's fault looks like others. */
    const int is_clear = count == MONITOR_BLOCKS ||
                         best.removed - by_the_next > doubt + left + LEAST_LEFT * best.removed;
    if (left > noise + second_order) window->cause = MONITOR_NO_CAUSE;
    else if (is_clear && best.removed - by_the_named > doubt) window->cause = best.cause;
}

static int is_any_beyond(const monitor_window *window)
{
    int any = 0;
    for (int f = 0; f < FAULTS; f++) any |= window->is_beyond[f];
    return any;
}

/* Take in a look. `is_up` is whether the tests have an alarm up. */
static void move_window(monitor_window *window, const monitor_look *looks, int is_up)
{
    if (window->in_block == 0) {
        window->newest = (window->newest + 1) % MONITOR_BLOCKS;
        fill(window->blocks[window->newest], PACKED(COLUMNS), 0);
    }
    for (int c = 0; c < CHANNELS; c++)
        add_channel(window->blocks[window->newest], c, looks[c].gramian);
    if (!is_up && !is_any_beyond(window)) {
        window->cause = MONITOR_NO_CAUSE;
        window->since_onset = -1; /* the block in which it rises does not count */
    }
    if (++window->in_block < MONITOR_LOOKS_IN_A_BLOCK) return;
    window->in_block = 0;
    window->filled += window->filled < MONITOR_BLOCKS;
    window->since_onset += window->since_onset < MONITOR_BLOCKS;
    window->is_due = window->filled == MONITOR_BLOCKS || window->since_onset > 0;
}

/* After a block, once the step has time. */
static void solve_window(monitor_window *window, const monitor_usual *usual)
{
    window->is_due = 0;
    if (window->filled == MONITOR_BLOCKS) find_sizes(window, usual);
    if (window->since_onset > 0) find_cause(window, usual);
}
