{% macro types() %}
typedef struct {
    {{ name }}_real plays[{{ BANDS }} * {{ PLAYS_PER_BAND }}], smooth, dahl[{{ LENGTH_COUNT }}], bouc_wen[{{ LENGTH_COUNT }}];
{% if loop_creep %}
    {{ name }}_real bend; /* the hysteretic motion, less its straight part */
{% endif %}
{% if widening %}
    {{ name }}_real steady, turned, dwell, decades, seen; /* of the widening */
{% endif %}
} {{ name }}_loop_state;

typedef struct {
    {{ name }}_loop_state loops;
    {{ name }}_real creep[{{ CREEP_COUNT }}], creep_remainder[{{ CREEP_COUNT }}], start, lags[{{ LAG_COUNT }}], taps[{{ TAPS }}];
{% if loop_creep %}
    {{ name }}_real behind[{{ CREEP_COUNT }}], behind_remainder[{{ CREEP_COUNT }}];
{% endif %}
{% if integrator %}
    {{ name }}_real integral, integral_remainder;
{% endif %}
{% if amplifier %}
    {{ name }}_real amplified;
{% endif %}
} {{ name }}_actuator_state;
{% endmacro %}

{% macro code() %}
/* The operators: from each drive to its actuator's stroke. */

enum { BANDS = {{ BANDS }}, PER_BAND = {{ PLAYS_PER_BAND }}, PER_CURVE = {{ per_curve }}, LENGTHS = {{ LENGTH_COUNT }} };
enum { CREEPS = {{ CREEP_COUNT }}, QUICK_CREEPS = {{ QUICK_CREEPS }}, LAGS = {{ LAG_COUNT }}, TAPS = {{ TAPS }} };
/* Where each group of weights begins. */
enum { STOPS = {{ STOPS }}, DAHL = {{ DAHL }}, BOUC_WEN = {{ BOUC_WEN }}, DAHL_TIMES_DRIVE = {{ DAHL_TIMES_DRIVE }} };
enum { LOG_CREEP = {{ LOG_CREEP }}, START = {{ START }}, FAST = {{ FAST }} };

typedef struct {
    int turn_count, settled, knots;
    real first_knot, knots_per_drive;
    real alpha, longest_move; /* of the amplifier */
    real integral_gain, integral_bias;
    real shift, turn, half_decades, log_reference; /* of the widening */
    const real *weights, *turns, *curves, *creep;
} actuator;

static const real dead_band = {{ DEAD_BAND }}, bend_limit = {{ BEND_LIMIT }};
static const real thresholds[] = {{ THRESHOLDS }};
static const real lengths[] = {{ LENGTHS }};
static const real creep_shares[] = {{ creep_shares }};
static const real lag_shares[] = {{ lag_shares }}, warp = {{ warp }};
{{ tables }}
static const actuator actuators[] = {{ actuators }};

/* Unlike fmin and fmax, these need no call on a small processor. */
static inline real lesser(real a, real b)
{
    return a < b ? a : b;
}

static inline real greater(real a, real b)
{
    return a > b ? a : b;
}

static inline real between(real x, real low, real high)
{
    return lesser(greater(x, low), high);
}

static inline real within(real x, real centre, real reach)
{
    return between(x, centre - reach, centre + reach);
}

{% if surface or sensor_curves %}
/* A quadratic spline, at a place that counts its knots. Beyond them it goes on straight. */
static real spline_at(const real *coefficients, int knots, real place)
{
    const int first = (int)between(place, 0, (real)(knots - 3));
    const real t = between(place - (real)first, 0, 1), beyond = place - (real)first - t;
    const real left = (1 - t) * (HALF * (1 - t) - beyond), right = t * (HALF * t + beyond);
    const real *c = coefficients + first;
    return left * c[0] + (1 - left - right) * c[1] + right * c[2];
}
{% endif %}

{% if surface %}
static real curve_at(const actuator *a, int curve, real x)
{
    return spline_at(a->curves + curve * a->knots, a->knots, (x - a->first_knot) * a->knots_per_drive);
}

static real surface(const actuator *a, const real *plays, real u)
{
    real sum = 0;
    for (int i = 0; i < BANDS * PER_BAND; i++) sum += curve_at(a, 1 + i / PER_CURVE, plays[i]);
    return curve_at(a, 0, u) + sum / PER_CURVE;
}

{% endif %}
{% if widening %}
/* The hysteresis sees the drive held back, by more the faster it moves. */
static real widened(const actuator *a, const {{ name }}_loop_state *s, real u, {{ name }}_loop_state *next)
{
    const real steady = within(s->steady, u, dead_band), travel = MATH(fabs)(steady - s->steady);
    next->steady = steady;
    next->turned = within(s->turned, u, a->turn);
    next->dwell = travel > 0 ? 0 : s->dwell + 1;
    next->decades = s->decades;
    if (travel > 0) {
        const real decades = within(MATH(log10)(travel / (s->dwell + 1)) - a->log_reference, 0, a->half_decades);
        next->decades += (decades - s->decades) * lesser(travel / (real){{ averaged_travel }}, 1);
    }
    return next->seen = u - a->shift * next->decades * (u - next->turned) / a->turn;
}

{% endif %}
/* The stroke, but for the fast terms, if the next drive were the given one. `next` takes the loops' new state. */
static real slow_stroke(const actuator *a, const {{ name }}_actuator_state *s, real given, {{ name }}_loop_state *next)
{
{% if widening %}
    const real u = widened(a, &s->loops, given, next);
{% else %}
    const real u = given;
{% endif %}
    const real *w = a->weights, x = within(u, 0, bend_limit), square = x * x, cube = square * x;
    const real smooth = within(s->loops.smooth, u, dead_band), move = smooth - s->loops.smooth;
    real v = w[0] + w[1] * u + w[2] * square + w[3] * cube;
    next->smooth = smooth;
    for (int band = 0; band < BANDS; band++) {
        real first = 0, second = 0, third = 0;
        for (int i = band * PER_BAND; i < (band + 1) * PER_BAND; i++) {
            const real play = next->plays[i] = within(s->loops.plays[i], u, thresholds[i]);
            const real p = MATH(fabs)(play) > bend_limit ? within(play, 0, bend_limit) : play;
            first += play;
            second += p * p;
            third += p * p * p;
        }
        v += w[STOPS + band] * (u - first / PER_BAND) + w[STOPS + BANDS + band] * (square - second / PER_BAND);
        v += w[STOPS + 2 * BANDS + band] * (cube - third / PER_BAND);
    }
    for (int i = 0; i < LENGTHS; i++) {
        const real travel = MATH(fabs)(move), gain = 1 / greater(lengths[i] + HALF * travel, travel);
        const real before = s->loops.bouc_wen[i];
        const real loading = before * move >= 0 ? move : travel > MATH(fabs)(before) ? before + move : 0;
        const real h = before + (move - loading);
        next->bouc_wen[i] = h + gain * (lengths[i] * loading - MATH(fabs)(loading) * h);
        next->dahl[i] = s->loops.dahl[i] + gain * (lengths[i] * move - travel * s->loops.dahl[i]);
        v += (w[DAHL + i] + w[DAHL_TIMES_DRIVE + i] * x) * next->dahl[i] + w[BOUC_WEN + i] * next->bouc_wen[i];
    }
{% if surface %}
    if (a->knots) v += surface(a, next->plays, u);
{% endif %}
{% if loop_creep %}
    next->bend = v - w[1] * u;
    for (int i = 0; i < CREEPS; i++)
        v += a->creep[i] * (1 - creep_shares[i]) * (s->behind[i] - (next->bend - s->loops.bend) + w[1] * (s->creep[i] - u));
{% endif %}
    for (int i = 0; i < CREEPS; i++)
        v += (w[LOG_CREEP] + (i < QUICK_CREEPS ? w[LOG_CREEP + 1 + i] : 0)) * (1 - creep_shares[i]) * (s->creep[i] - u);
{% if integrator %}
    v += s->integral + (a->integral_gain * u + a->integral_bias);
{% endif %}
    return v + w[START] * s->start;
}

/* The slowest lags move by less than a float's last digit in a sample, so the remainder is carried over.
   `volatile` keeps an optimiser from cancelling it. */
static inline void add_finely(real *sum, real *remainder, real step)
{
    const real change = step + *remainder + TINY;
    const volatile real moved = *sum + change, taken = moved - *sum;
    *remainder = change - taken;
    *sum = moved;
}

/* What the amplifier would give next for the drive u. */
static inline real amplified(const actuator *a, const {{ name }}_actuator_state *s, real u)
{
{% if amplifier %}
    return s->amplified + within(a->alpha * (u - s->amplified), 0, a->longest_move);
{% else %}
    (void)a, (void)s;
    return u;
{% endif %}
}

/* Make it the drive of this sample, and return what the fast terms add to the stroke. */
static real accept_drive(const actuator *a, {{ name }}_actuator_state *s, real given, const {{ name }}_loop_state *next)
{
{% if widening %}
    const real u = next->seen;
{% else %}
    const real u = given;
{% endif %}
    real v = 0, newer = u;
{% if loop_creep %}
    for (int i = 0; i < CREEPS; i++) {
        const real move = next->bend - s->loops.bend;
        add_finely(s->behind + i, s->behind_remainder + i, -move - creep_shares[i] * (s->behind[i] - move));
    }
{% endif %}
{% if amplifier %}
    s->amplified = given;
{% else %}
    (void)given;
{% endif %}
{% if integrator %}
    add_finely(&s->integral, &s->integral_remainder, a->integral_gain * u + a->integral_bias);
{% endif %}
    s->loops = *next;
    for (int i = 0; i < CREEPS; i++) add_finely(s->creep + i, s->creep_remainder + i, creep_shares[i] * (u - s->creep[i]));
    for (int i = 0; i < LAGS; i++) {
        s->lags[i] += lag_shares[i] * (u - s->lags[i]) + TINY;
        v += a->weights[FAST + i] * (s->lags[i] - u);
    }
    for (int i = 0; i < TAPS; i++) {
        const real lead = warp * (newer - s->taps[i]), older = s->taps[i] + lead;
        v += a->weights[FAST + LAGS + i] * (older - u);
        s->taps[i] = newer + lead;
        newer = older;
    }
    return v;
}

/* Move the drive in a straight line, long before the first sample. */
static void travel_to({{ name }}_loop_state *s, real u)
{
    const real move = within(s->smooth, u, dead_band) - s->smooth, travel = MATH(fabs)(move);
    s->smooth += move;
    for (int i = 0; i < BANDS * PER_BAND; i++) s->plays[i] = within(s->plays[i], u, thresholds[i]);
    for (int i = 0; i < LENGTHS; i++) {
        const real limit = MATH(copysign)(lengths[i], move);
        const real elastic = s->bouc_wen[i] * move < 0 ? lesser(MATH(fabs)(s->bouc_wen[i]), travel) : 0;
        const real h = s->bouc_wen[i] + MATH(copysign)(elastic, move);
        s->dahl[i] -= (limit - s->dahl[i]) * MATH(expm1)(-travel / lengths[i]);
        s->bouc_wen[i] = h - (limit - h) * MATH(expm1)(-(travel - elastic) / lengths[i]);
    }
}

/* Put the actuator at rest at u, and return its stroke. */
static real rest_actuator(const actuator *a, {{ name }}_actuator_state *s, real u)
{
    const real origin = a->turn_count ? a->turns[0] : u, last = a->turn_count ? a->turns[a->turn_count - 1] : u;
    {{ name }}_loop_state next;
    s->loops.smooth = origin;
    for (int i = 0; i < BANDS * PER_BAND; i++) s->loops.plays[i] = origin;
    for (int i = 0; i < LENGTHS; i++) s->loops.dahl[i] = s->loops.bouc_wen[i] = 0;
    for (int i = 0; i < a->turn_count; i++) travel_to(&s->loops, a->turns[i]);
    travel_to(&s->loops, u);
    for (int i = 0; i < CREEPS; i++) {
        s->creep[i] = a->settled ? u : last;
        s->creep_remainder[i] = 0;
    }
    for (int i = 0; i < LAGS; i++) s->lags[i] = u;
    for (int i = 0; i < TAPS; i++) s->taps[i] = u;
    s->start = u - origin;
{% if widening %}
    s->loops.steady = s->loops.turned = u;
    s->loops.dwell = s->loops.decades = 0;
{% endif %}
{% if integrator %}
    s->integral = s->integral_remainder = 0;
{% endif %}
{% if amplifier %}
    s->amplified = u;
{% endif %}
{% if loop_creep %}
    for (int i = 0; i < CREEPS; i++) s->behind[i] = s->behind_remainder[i] = 0;
    s->loops.bend = 0;
    slow_stroke(a, s, u, &next);
    s->loops.bend = next.bend;
{% endif %}
    return slow_stroke(a, s, u, &next);
}
{% endmacro %}
