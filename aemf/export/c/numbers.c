/* A monitor for one rig, in the order in which a sample passes through it:
 *
 *   1. numbers and small matrices
 *   2. this rig's tables
 *   3. the screen, which leaves out wrong readings
 *   4. the filters, from samples to a white residual r and its regressors e
 *   5. the run's own parameters and noise
 *   6. the window, for sizes and causes
 *   7. the tests, which raise and clear alarms
 *   8. the step, which ties them together
 *
 * It tests for NaN and compensates its rounding, so -ffast-math would break it. */

#include "monitor.h"

#include <math.h>

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "Compile the monitor without -ffast-math: it must see NaN."
#endif

/* ==== 1. Numbers and small matrices ==== */

typedef monitor_real real;

#define REAL(number) ((real)(number))
#if MONITOR_IS_SINGLE
#define LIBM(function) function##f
#define TINY REAL(1e-30)
/* The share of a sum of squares that is rounding; and a state that has died out. */
#define ROUNDING REAL(2e-6)
#define DIED_OUT REAL(1e-15)
#else
#define LIBM(function) function
#define TINY 1e-300
#define ROUNDING 1e-12
#define DIED_OUT 1e-100
#endif
/* For the loops in which a step spends its time. */
#if defined(__GNUC__) && __GNUC__ >= 8 && !defined(__OPTIMIZE_SIZE__)
#define UNROLLED _Pragma("GCC unroll 4")
#define WHOLLY_UNROLLED _Pragma("GCC unroll 8")
#else
#define UNROLLED
#define WHOLLY_UNROLLED
#endif
#define ENDLESS REAL(INFINITY)
#define UNKNOWN REAL(NAN)
/* Counts stop here, so that none ever overflows. */
#define VERY_MANY 1000000000L

enum {
    OUTPUTS = MONITOR_OUTPUTS,
    INPUTS = MONITOR_INPUTS,
    SIGNALS = MONITOR_SIGNALS,
    STATES = MONITOR_STATES,
    CHANNELS = MONITOR_CHANNELS,
    OFFSETS = MONITOR_OFFSETS,
    FAULTS = MONITOR_FAULTS,
    FILTERED = MONITOR_FILTERED,
    ROW = MONITOR_ROW,
    COLUMNS = MONITOR_COLUMNS,
    UNKNOWNS = MONITOR_UNKNOWNS,
    DIRECTIONS = MONITOR_DIRECTIONS,
    TESTS = MONITOR_TESTS,
    HOP = MONITOR_HOP,
    TERMS = MONITOR_TERMS
};
#define ROOM MONITOR_ROOM
#define PACKED MONITOR_PACKED

static inline real smaller(real a, real b) { return a < b ? a : b; }
static inline real larger(real a, real b) { return a > b ? a : b; }
static inline real clipped(real x, real least, real most)
{
    return smaller(larger(x, least), most);
}
static inline real size_of(real x) { return LIBM(fabs)(x); }
static inline real root_of(real x) { return LIBM(sqrt)(x); }
static inline real squared(real x) { return x * x; }
static inline int is_nan(real x) { return x != x; }
static inline long counted_on(long count, long more)
{
    return count < VERY_MANY ? count + more : count;
}

/* IEEE's zero has no bit set, so this serves numbers too. */
static void zero_bytes(void *memory, unsigned long count)
{
    for (unsigned long i = 0; i < count; i++) ((unsigned char *)memory)[i] = 0;
}

static inline void fill(real *values, int count, real value)
{
    for (int i = 0; i < count; i++) values[i] = value;
}

static inline void copy(real *to, const real *from, int count)
{
    for (int i = 0; i < count; i++) to[i] = from[i];
}

static inline void add_scaled(real *to, real factor, const real *from, int count)
{
    UNROLLED for (int i = 0; i < count; i++) to[i] += factor * from[i];
}

static inline real dot(const real *a, const real *b, int count)
{
    real sum = 0;
    UNROLLED for (int i = 0; i < count; i++) sum += a[i] * b[i];
    return sum;
}

/* The place of an entry in a packed matrix. */
static inline int at(int i, int j) { return i > j ? PACKED(i) + j : PACKED(j) + i; }

/* G += a a' */
static inline void add_square(real *gramian, const real *a, int size)
{
    WHOLLY_UNROLLED for (int i = 0; i < size; i++)
    {
        WHOLLY_UNROLLED for (int j = 0; j <= i; j++) gramian[PACKED(i) + j] += a[i] * a[j];
    }
}

/* a' G a */
static real quadratic_form(const real *gramian, const real *a, int size)
{
    real sum = 0;
    for (int i = 0; i < size; i++) {
        const real *row = gramian + PACKED(i);
        sum += a[i] * (2 * dot(row, a, i) + row[i] * a[i]);
    }
    return sum;
}

/* Cholesky's factor L, in place. The diagonal is first raised by its rounding, so that a singular
 * matrix has one too. */
static void factorise(real *matrix, int size)
{
    for (int i = 0; i < size; i++) {
        real *row = matrix + PACKED(i);
        const real least = ROUNDING * row[i] + TINY;
        for (int j = 0; j < i; j++) {
            const real *other = matrix + PACKED(j);
            row[j] = (row[j] - dot(row, other, j)) / other[j];
        }
        row[i] = root_of(larger(row[i] + least - dot(row, row, i), least));
    }
}

/* L x = b, in place. */
static void solve_lower(const real *factor, real *b, int size)
{
    for (int i = 0; i < size; i++) {
        const real *row = factor + PACKED(i);
        b[i] = (b[i] - dot(row, b, i)) / row[i];
    }
}

/* L L' x = b, in place. */
static void solve(const real *factor, real *b, int size)
{
    solve_lower(factor, b, size);
    for (int i = size - 1; i >= 0; i--) {
        const real *row = factor + PACKED(i);
        b[i] /= row[i];
        add_scaled(b, -b[i], row, i);
    }
}

/* Column i of the inverse of L. */
static void column_of_inverse(const real *factor, int i, real *column, int size)
{
    fill(column, size, 0);
    for (int k = i; k < size; k++) {
        const real *row = factor + PACKED(k);
        column[k] = (REAL(k == i) - dot(row + i, column + i, k - i)) / row[k];
    }
}

static void sift_down(real *heap, int parent, int count)
{
    const real value = heap[parent];
    for (int child = 2 * parent + 1; child < count; parent = child, child = 2 * child + 1) {
        child += child + 1 < count && heap[child + 1] > heap[child];
        if (heap[child] <= value) break;
        heap[parent] = heap[child];
    }
    heap[parent] = value;
}

/* Heapsort, whose worst case is no worse than its usual one. */
static void sort(real *values, int count)
{
    for (int i = count / 2 - 1; i >= 0; i--) sift_down(values, i, count);
    for (int i = count - 1; i > 0; i--) {
        const real largest = values[0];
        values[0] = values[i];
        values[i] = largest;
        sift_down(values, 0, i);
    }
}

/* Of sorted values, with so many quarters of them below it. */
static real quartile(const real *sorted, int count, int quarters)
{
    const int below = (count - 1) * quarters / 4, rest = (count - 1) * quarters % 4;
    if (count <= 0) return 0;
    return rest ? sorted[below] + (sorted[below + 1] - sorted[below]) * REAL(rest) / 4
                : sorted[below];
}

/* ==== 2. This rig's tables ==== */

/* With z = [y; u], the residual r and each regressor e run through the same poles:
 *
 *     x+ = A x + B z               r = C x + D z
 *     w+ = A w + A' x + B' z       e = C w + C' x + D' z
 *
 * A is in real Schur form, and so is zero below its first subdiagonal. */
typedef struct {
    real A_less_one[ROOM(STATES)][ROOM(STATES)]; /* A - I keeps the digits of a slow pole */
    real B[ROOM(STATES)][SIGNALS], C[CHANNELS][ROOM(STATES)], D[CHANNELS][SIGNALS];
    /* [A' B'] above [C' D'], with the faults last. */
    real derivatives[STATES + CHANNELS][STATES + SIGNALS][FAULTS];
    /* Triangular roots: of how a state shows in the residual; and of the wide priors on the first
     * state, and on its error once it has been fitted. The last two are stored by columns. */
    real visibility[ROOM(STATES)][ROOM(STATES)];
    real first_prior[ROOM(STATES)][ROOM(STATES)], second_prior[ROOM(STATES)][ROOM(STATES)];
    /* The same two priors on a lost value. */
    real first_loss[SIGNALS], second_loss[SIGNALS];
    /* The healthy faults of its plant; and the faults, from there, at which it was designed. */
    real shifts[FAULTS], point[FAULTS];
} filter_table;

/*@ tables @*/
