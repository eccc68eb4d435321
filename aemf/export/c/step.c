
/* ==== 8. The step ====
 *
 * Samples wait in a queue while the screen learns its sensors, and while the plant's state is
 * found. A step then does a few tasks at once, and no more than its time allows, until none waits.
 */

static monitor_sample *in_queue(monitor_state *state, int place)
{
    return &state->queue[(state->oldest + place) % MONITOR_QUEUE];
}

static void take_from_queue(monitor_state *state, int count)
{
    state->oldest = (state->oldest + count) % MONITOR_QUEUE;
    state->waiting -= count;
    state->screened -= count;
}

/* The rows begin anew with the next sample that waits. A look that is not whole is dropped. */
static void forget_the_state(monitor_state *state)
{
    state->has_state = state->fitted = 0;
    start_look(&state->tests);
}

/* Drop so many of the samples that wait, the last of which is in a gap. */
static void skip_gap(monitor_state *state, int count)
{
    take_from_queue(state, count);
    forget_the_state(state);
    if (state->has_begun_since_gap) clear_window(&state->window);
    state->has_begun_since_gap = 0;
}

/* One more sample of the first pass. */
static void find_the_state(monitor_state *state, const filter_table *table)
{
    if (state->fitted == 0) start_first_pass(&state->filters, table);
    first_pass(&state->filters, table, in_queue(state, state->fitted));
    if (++state->fitted < MONITOR_TO_BEGIN) return;
    start_second_pass(&state->filters, table);
    if (!state->has_ever_begun) {
        start_usual(&state->usual, &state->filters, in_queue(state, 0)->values);
        start_tests(state);
    }
    state->fitted = 0;
    state->has_state = state->has_ever_begun = state->has_begun_since_gap = 1;
}

static void test_the_oldest(monitor_state *state, const filter_table *table)
{
    real columns[CHANNELS][FILTERED];
    int is_read[CHANNELS];
    run_filters(&state->filters, table, in_queue(state, 0), columns, is_read);
    take_from_queue(state, 1);
    if (run_tests(state, columns, is_read)) {
        forget_the_state(state);
        for (int c = 0; c < CHANNELS; c++) state->tests.recent_count[c] = 0;
    }
}

static int is_whole(const monitor_sample *sample)
{
    int is_so = !sample->is_gap;
    for (int j = 0; j < SIGNALS; j++) is_so &= !sample->is_lost[j];
    return is_so;
}

/* The screen needs its first samples before it judges any. Meanwhile the first pass takes them as
 * they come, and it starts again if one of them then proves wrong. */
static void gather_first_samples(monitor_state *state)
{
    if (state->waiting < MONITOR_TO_SCREEN) {
        if (is_whole(in_queue(state, state->fitted)))
            find_the_state(state, &filter_tables[state->conditions.filter]);
        return;
    }
    start_screen(&state->screen, state->queue, MONITOR_TO_SCREEN);
    state->is_screening = 1;
    for (int k = 0; k < state->waiting - 1; k++) {
        run_screen(&state->screen, in_queue(state, state->screened++));
        if (k < state->fitted && !is_whole(in_queue(state, k))) state->fitted = 0;
    }
}

/* A task is one pass over a sample, the window's fit, the learning from an epoch, or a sort. */
static void work_through_the_queue(monitor_state *state, int tasks)
{
    const filter_table *table = &filter_tables[state->conditions.filter];
    for (; tasks > 0; tasks--) {
        if (state->window.is_due) solve_window(&state->window, &state->usual);
        else if (has_epoch_ended(&state->tests)) learn_from_epoch(state);
        else if (state->fitted >= state->screened) return;
        else if (in_queue(state, state->fitted)->is_gap) skip_gap(state, state->fitted + 1);
        else if (state->has_state) test_the_oldest(state, table);
        else find_the_state(state, table);
    }
}

/* Put a sample at the end of the queue. Where its signals are so large that rounding could pass for
 * a fault, the monitor does not count as watching for a while. */
static void enqueue(monitor_state *state, const real *y, const real *u)
{
    monitor_sample *sample = in_queue(state, state->waiting++);
    real rounding = 0;
    for (int j = 0; j < SIGNALS; j++) {
        const real given = j < OUTPUTS ? y[j] : u[j - OUTPUTS];
        if (is_nan(state->operating_point[j]) && size_of(given) < OVERRANGE)
            state->operating_point[j] = given;
        sample->values[j] = given - state->operating_point[j];
        sample->is_lost[j] = !(size_of(sample->values[j]) < absurd_sizes[j]);
        rounding += sample->is_lost[j] ? 0 : size_of(sample->values[j]) * rounding_gains[j];
    }
    sample->is_gap = !state->conditions.are_known;
    state->too_large_for =
        rounding > 1 ? MONITOR_TO_BEGIN : state->too_large_for - (state->too_large_for > 0);
}

void monitor_step(monitor_state *state, const monitor_real *y, const monitor_real *u,
                  monitor_result *result)
{
    if (state->waiting == MONITOR_QUEUE)
        skip_gap(state, state->waiting); /* restarts have outrun it */
    enqueue(state, y, u);
    if (!state->is_screening) gather_first_samples(state);
    if (state->is_screening) {
        const int has_sorted = run_screen(&state->screen, in_queue(state, state->screened++));
        work_through_the_queue(state, TASKS_IN_A_STEP - has_sorted);
    }

    result->watching =
        state->has_begun_since_gap && !is_blind(&state->screen) && !state->too_large_for;
    result->alarm = state->tests.alarm.is_up || is_any_beyond(&state->window);
    result->cause = result->alarm ? state->window.cause : MONITOR_NO_CAUSE;
    copy(result->faults, state->window.faults, FAULTS);
    copy(result->errors, state->window.errors, FAULTS);
}

/* The healthy faults as changes from a filter's plant. Gives the error of first order there,
 * squared: their effect on the residual, times their relative size. */
static real changes_from(const filter_table *table, const real *shifts, real *changes)
{
    real largest = 0;
    for (int f = 0; f < FAULTS; f++) {
        changes[f] = (shifts[f] - table->shifts[f]) / (1 + is_relative[f] * table->shifts[f]);
        largest = larger(largest, size_of(changes[f]) * is_relative[f]);
    }
    return squared(largest) * quadratic_form(information, changes, FAULTS);
}

/* Another filter takes over if this one's error matters, and that one's is clearly smaller. */
static void choose_filter(monitor_state *state)
{
    monitor_conditions *conditions = &state->conditions;
    real least =
        changes_from(&filter_tables[conditions->filter], conditions->shifts, conditions->changes);
    least = !state->has_ever_begun ? least : least > squared(SMALL_ERROR) ? least / 4 : 0;
    for (int i = 0; i < MONITOR_FILTERS && least > 0; i++) {
        const real error = changes_from(&filter_tables[i], conditions->shifts, conditions->changes);
        if (error < least) {
            least = error;
            conditions->filter = i;
            forget_the_state(state);
        }
    }
    changes_from(&filter_tables[conditions->filter], conditions->shifts, conditions->changes);
    add_scaled(conditions->changes, -1, filter_tables[conditions->filter].point, FAULTS);
}

int monitor_set_conditions(monitor_state *state, const monitor_real *conditions)
{
    monitor_conditions *own = &state->conditions;
    int are_covered = own->are_known = 1;
    for (int k = 0; k < MONITOR_CONDITIONS; k++) {
        if (size_of(conditions[k]) < OVERRANGE) own->values[k] = conditions[k];
        own->are_known &= !is_nan(own->values[k]);
        are_covered &=
            own->values[k] >= condition_ranges[k][0] && own->values[k] <= condition_ranges[k][1];
    }
    if (!own->are_known) return 0;
    fill(own->shifts, FAULTS, 0);
    fill(own->position, TERMS, 0);
    for (int t = 0; t < TERMS;
         t++) { /* a product of powers of the conditions, each scaled to its range */
        real term = 1;
        for (int k = 0; k < MONITOR_CONDITIONS; k++)
            for (int power = 0; power < term_powers[t][k]; power++)
                term *= clipped((own->values[k] - condition_centres[k]) / condition_scales[k], -100,
                                100);
        add_scaled(own->shifts, term, term_slopes[t], FAULTS);
        add_scaled(own->position, term, term_positions[t], TERMS);
    }
    for (int f = 0; f < FAULTS; f++) /* however far they go, a parameter keeps its sign */
        if (is_relative[f] > 0) own->shifts[f] = larger(own->shifts[f], REAL(-0.95));
    choose_filter(state);
    return are_covered;
}

void monitor_set_operating_point(monitor_state *state, const monitor_real *y, const monitor_real *u)
{
    for (int j = 0; j < SIGNALS; j++)
        state->operating_point[j] = j < OUTPUTS ? (y ? y[j] : 0) : (u ? u[j - OUTPUTS] : 0);
    skip_gap(state, state->waiting);
    /* The readings jump, so the screen learns them anew. */
    zero_bytes(&state->screen, sizeof state->screen);
    state->oldest = state->screened = state->is_screening = 0;
}

void monitor_init(monitor_state *state)
{
    zero_bytes(state, sizeof *state);
    clear_window(&state->window);
    state->window.cause = MONITOR_NO_CAUSE;
    fill(state->conditions.values, MONITOR_CONDITIONS, UNKNOWN);
    monitor_set_conditions(state, state->conditions.values);
}

const char *monitor_cause_name(int cause)
{
    return cause >= 0 && cause < MONITOR_CAUSES ? cause_names[cause] : "";
}

const char *monitor_signal_name(int signal)
{
    return signal >= 0 && signal < SIGNALS + MONITOR_CONDITIONS ? signal_names[signal] : "";
}
