{% macro types() %}
typedef struct {
    {{ name }}_real x[{{ branch_count }}][{{ drives }}], moves[{{ branch_count }}][{{ drives }}];
{% if large_signal %}
    {{ name }}_real averaged, variance, means[{{ drives }}];
{% endif %}
{% if spring %}
    {{ name }}_spring_state spring;
{% endif %}
} {{ name }}_dynamics_state;

typedef struct {
    {{ name }}_real u[{{ drives }}];
    {{ name }}_actuator_state actuators[{{ drives }}];
    {{ name }}_real delayed[{{ delay }} + 1][{{ drives }}];
    int place, is_wild;
    {{ name }}_dynamics_state dynamics;
} {{ name }}_state;
{% endmacro %}

{% macro code() %}
/* The dynamics: from the strokes to the displacements. A mode is kept as its position and its last move, since
   the usual two past outputs would lose a low mode in a float. */

enum { BRANCHES = {{ branch_count }}, RING = {{ delay }} + 1 };

typedef struct {
    real push, loss, gains[DRIVES][2][SENSORS]; /* on the position, and on the move */
} branch;

static const real offsets[] = {{ offsets }};
static const branch branches[] = {{ branches }};
{% if large_signal %}
enum { LEVELS = {{ level_count }} };
static const branch larger_branches[LEVELS][BRANCHES] = {{ larger_branches }};
static const real averaged_samples = {{ averaged_samples }}, small_amplitude = {{ small_amplitude }}, large_amplitude = {{ large_amplitude }};

/* Where the drives' running amplitude lies, from 0 for small to 1 for large. */
static real measure_amplitude({{ name }}_dynamics_state *s, const real *u)
{
    real square = 0;
    s->averaged = lesser(s->averaged + 1, averaged_samples);
    for (int i = 0; i < DRIVES; i++) {
        s->means[i] += (u[i] - s->means[i]) / s->averaged + TINY;
        square += (u[i] - s->means[i]) * (u[i] - s->means[i]);
    }
    s->variance += (square / DRIVES + TINY - s->variance) / s->averaged;
    return between((MATH(sqrt)(s->variance) - small_amplitude) / (large_amplitude - small_amplitude), 0, 1);
}

#define OF_BRANCH(field) (below[k].field + share * (above[k].field - below[k].field))
{% else %}

#define OF_BRANCH(field) branches[k].field
{% endif %}

/* Also fills in the displacements at rest. */
static void rest_dynamics({{ name }}_dynamics_state *s, const real *strokes, real *y)
{
    for (int j = 0; j < SENSORS; j++) y[j] = offsets[j];
    for (int k = 0; k < BRANCHES; k++)
        for (int i = 0; i < DRIVES; i++) {
            s->x[k][i] = strokes[i];
            s->moves[k][i] = 0;
            for (int j = 0; j < SENSORS; j++) y[j] += branches[k].gains[i][0][j] * strokes[i];
        }
{% if large_signal %}
    s->averaged = s->variance = 0;
    for (int i = 0; i < DRIVES; i++) s->means[i] = 0;
{% endif %}
{% if spring %}
    rest_spring(&s->spring, strokes, y);
{% endif %}
}

static void advance_dynamics({{ name }}_dynamics_state *s, const real *u, const real *strokes, real *y)
{
{% if large_signal %}
    const real place = LEVELS * measure_amplitude(s, u);
    const int level = place < LEVELS ? (int)place : LEVELS - 1;
    const real share = place - (real)level;
    const branch *below = level ? larger_branches[level - 1] : branches, *above = larger_branches[level];
{% else %}
    (void)u;
{% endif %}
    for (int j = 0; j < SENSORS; j++) y[j] = offsets[j];
    for (int k = 0; k < BRANCHES; k++)
        for (int i = 0; i < DRIVES; i++) {
            real x = s->x[k][i], move = s->moves[k][i];
            s->moves[k][i] = move += OF_BRANCH(push) * (strokes[i] - x) - OF_BRANCH(loss) * move + TINY;
            s->x[k][i] = x += move;
            for (int j = 0; j < SENSORS; j++) y[j] += OF_BRANCH(gains[i][0][j]) * x + OF_BRANCH(gains[i][1][j]) * move;
        }
{% if spring %}
    advance_spring(&s->spring, strokes, y);
{% endif %}
}

{% if sensor_curves %}
enum { SENSOR_KNOTS = {{ sensor_knots }} };
static const real sensor_curves[SENSORS * SENSORS * SENSOR_KNOTS] = {{ sensor_curves }};

/* What one sensor reads of its own motion and of the others'. */
static real reading(int j, const real *motion)
{
    real sum = motion[j];
    for (int k = 0; k < SENSORS; k++) {
        const real place = (motion[k] - (real){{ first_sensor_knot }}) * (real){{ knots_per_motion }};
        sum += spline_at(sensor_curves + (j * SENSORS + k) * SENSOR_KNOTS, SENSOR_KNOTS, place);
    }
    return sum;
}

static void read_sensors(real *y)
{
    real motion[SENSORS];
    for (int j = 0; j < SENSORS; j++) motion[j] = y[j];
    for (int j = 0; j < SENSORS; j++) y[j] = reading(j, motion);
}
{% endif %}

static void rest({{ name }}_state *s)
{
    real y[SENSORS];
    for (int i = 0; i < DRIVES; i++) {
        const real stroke = rest_actuator(actuators + i, s->actuators + i, s->u[i]);
        for (int place = 0; place < RING; place++) s->delayed[place][i] = stroke;
    }
    s->place = 0;
    rest_dynamics(&s->dynamics, s->delayed[0], y);
}

static void advance({{ name }}_state *s, real *y)
{
    for (int i = 0; i < DRIVES; i++) {
        {{ name }}_loop_state next;
        const real u = amplified(actuators + i, s->actuators + i, s->u[i]);
        const real slow = slow_stroke(actuators + i, s->actuators + i, u, &next);
        s->delayed[s->place][i] = slow + accept_drive(actuators + i, s->actuators + i, u, &next);
    }
    s->place = (s->place + 1) % RING;
    advance_dynamics(&s->dynamics, s->u, s->delayed[s->place], y);
{% if sensor_curves %}
    read_sensors(y);
{% endif %}
}
{% endmacro %}
