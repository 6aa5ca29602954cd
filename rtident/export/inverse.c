{% macro types() %}
typedef struct {
    {{ name }}_real u, move, slope;
} {{ name }}_search_state;

typedef struct {
    {{ name }}_real asked[{{ tap_count }}][{{ sensors }}];
    {{ name }}_search_state searches[{{ drives }}];
    {{ name }}_actuator_state actuators[{{ drives }}];
    {{ name }}_dynamics_state dynamics;
{% if spring %}
    {{ name }}_spring_state linear, slipping;
    {{ name }}_real start_position, start_force, force;
{% endif %}
} {{ name }}_round_state;

typedef struct {
    {{ name }}_real target[{{ sensors }}], start[{{ sensors }}], start_strokes[{{ drives }}];
    {{ name }}_real targets[({{ NAME }}_INVERSE_ROUNDS - 1) * {{ ahead }} + 1][{{ sensors }}];
    int asked_place, target_place;
    {{ name }}_round_state rounds[{{ NAME }}_INVERSE_ROUNDS];
} {{ name }}_inverse_state;
{% endmacro %}

{% macro code() %}
/* The inverse. A filter undoes the dynamics, and a search the operators. The two do not quite commute, so each
   further round also asks for what the model says that the one before has missed. The rounds leave out the delay. */

enum { ROUNDS = {{ NAME }}_INVERSE_ROUNDS, FILTER_LENGTH = {{ tap_count }}, AHEAD = {{ ahead }}, TARGETS = (ROUNDS - 1) * AHEAD + 1 };
enum { MOST_TRIALS = {{ most_trials }}, REST_BISECTIONS = 30, REST_CORRECTIONS = {{ rest_corrections }} };

static const real tolerance = {{ tolerance }}, longest_move = {{ longest_move }};
static const real lowest_drives[] = {{ lowest_drives }};
static const real highest_drives[] = {{ highest_drives }};
static const real mean_slopes[] = {{ mean_slopes }};
static const real mid_strokes[] = {{ mid_strokes }};
static const real mid_measured[] = {{ mid_measured }};
static const real lowest_targets[] = {{ lowest_targets }};
static const real highest_targets[] = {{ highest_targets }};
static const real inverse_at_rest[DRIVES * SENSORS] = {{ inverse_at_rest }};
static const real inverse_taps[DRIVES * FILTER_LENGTH * SENSORS] = {{ inverse_taps }};

static real normalised(int i, real drive)
{
    return (drive - drive_lows[i]) / drive_spans[i] - HALF;
}

/* A target far out of reach would only make the filter ring, so it is cut off. */
static void take_targets(real *y, const real *target)
{
    for (int j = 0; j < SENSORS; j++)
        if (!is_usable(target[j])) return;
    for (int j = 0; j < SENSORS; j++)
        y[j] = between((target[j] - measured_lows[j]) / measured_half_spans[j] - 1, lowest_targets[j], highest_targets[j]);
{% if sensor_curves %}
    {
        /* Newton steps, for the motion that the sensors read so. */
        const real nudge = (real)0.01;
        real wanted[SENSORS];
        for (int j = 0; j < SENSORS; j++) wanted[j] = y[j];
        for (int step = 0; step < {{ undo_steps }}; step++)
            for (int j = 0; j < SENSORS; j++) {
                const real present = reading(j, y);
                real slope;
                y[j] += nudge;
                slope = greater((reading(j, y) - present) / nudge, (real){{ least_slope }});
                y[j] += (wanted[j] - present) / slope - nudge;
            }
    }
{% endif %}
}

/* Secant steps inside a shrinking bracket, for the amplifier's output that gives this slow stroke. Return the whole
   stroke. What is left after the last trial is made up for in the next sample. */
static real seek(int i, {{ name }}_search_state *search, {{ name }}_actuator_state *s, real wanted)
{
    const real low = amplified(actuators + i, s, normalised(i, lowest_drives[i]));
    const real high = amplified(actuators + i, s, normalised(i, highest_drives[i]));
    real u = between(search->u + (MATH(fabs)(search->move) < longest_move ? search->move : 0), low, high);
    real below = low - 1, above = high + 1, earlier = 0, earlier_error = 0, stroke;
    {{ name }}_loop_state next;
    for (int trial = 1;; trial++) {
        real error;
        stroke = slow_stroke(actuators + i, s, u, &next);
        error = (stroke - wanted) / mean_slopes[i];
        if (trial > 1 && (error - earlier_error) * (u - earlier) > 0) search->slope = (error - earlier_error) / (u - earlier);
        if (MATH(fabs)(error) < tolerance || (error < 0 ? u >= high : u <= low) || trial == MOST_TRIALS) break;
        if (error < 0) below = u;
        else above = u;
        earlier = u;
        earlier_error = error;
        /* Where the loop is flat a secant leads far away, past the nearest drive that will do. */
        u = between(u - within(error / search->slope, 0, longest_move + 2 * MATH(fabs)(error)), low, high);
        if (!(below < u && u < above) && u != earlier) u = (greater(below, low) + lesser(above, high)) / 2;
    }
    search->move = u - search->u;
    search->u = u;
    return stroke + accept_drive(actuators + i, s, u, &next);
}

/* Put one drive at rest at this stroke, or as near as its range allows. Return the stroke that it has. */
static real rest_at_stroke(int i, {{ name }}_search_state *search, {{ name }}_actuator_state *s, real wanted)
{
    real low = normalised(i, lowest_drives[i]), high = normalised(i, highest_drives[i]), stroke = 0;
    for (int attempt = 0; attempt < REST_BISECTIONS; attempt++) {
        search->u = (low + high) / 2;
        stroke = rest_actuator(actuators + i, s, search->u);
        if ((stroke - wanted) * mean_slopes[i] < 0) low = search->u;
        else high = search->u;
    }
    search->move = 0;
    search->slope = 1;
    return stroke;
}

{% if spring %}
/* The filter is made for a linear spring. From the changes of stroke that this needs, find those that take the
   slipping spring along the same path. */
static void add_spring_forces({{ name }}_round_state *r, real *strokes)
{
    const real before = r->linear.x, earlier_force = r->force, strength = load_of(spring.drive_gains);
    move_spring(&r->linear, load_of(strokes), 1);
    r->slipping.x = r->start_position + r->linear.x;
    r->force = spring_force(&r->slipping, r->linear.x - before) - r->start_force - spring.linear_stiffness * r->linear.x;
    /* A held input acts half a sample early. */
    for (int i = 0; i < DRIVES; i++)
        strokes[i] += (r->force - HALF * spring.hold * (r->force - earlier_force)) * spring.drive_gains[i] / strength;
}

{% endif %}
/* The first round's operators and dynamics are set. From here on, targets count from the start. */
static void set_off({{ name }}_inverse_state *s)
{
    {{ name }}_round_state *first = s->rounds;
    for (int j = 0; j < SENSORS; j++) {
        for (int place = 0; place < FILTER_LENGTH; place++) first->asked[place][j] = 0;
        for (int place = 0; place < TARGETS; place++) s->targets[place][j] = 0;
    }
{% if spring %}
    first->slipping = first->dynamics.spring;
    first->start_position = first->slipping.x;
    first->start_force = spring_force(&first->slipping, 0);
    first->linear = first->slipping;
    first->force = first->linear.x = first->linear.move = 0;
    for (int i = 0; i < INPUT_POINTS; i++) first->linear.loads[i] = 0;
{% endif %}
    for (int number = 1; number < ROUNDS; number++) s->rounds[number] = *first;
    s->asked_place = s->target_place = 0;
}

/* Go on from the drives that a prediction has followed. Fill in the targets that hold them. */
static void resume_inverse({{ name }}_inverse_state *s, const {{ name }}_state *followed, real *target)
{
    {{ name }}_round_state *first = s->rounds;
    for (int i = 0; i < DRIVES; i++) {
        {{ name }}_loop_state next;
        first->actuators[i] = followed->actuators[i];
{% if amplifier %}
        first->searches[i].u = followed->actuators[i].amplified;
{% else %}
        first->searches[i].u = followed->u[i];
{% endif %}
        first->searches[i].move = 0;
        first->searches[i].slope = 1;
        s->start_strokes[i] = slow_stroke(actuators + i, first->actuators + i, first->searches[i].u, &next);
    }
    rest_dynamics(&first->dynamics, s->start_strokes, s->start);
    /* Any ringing goes on. The rounds leave out the delay, so what is still in it acts at once. */
    first->dynamics = followed->dynamics;
    for (int place = 1; place < RING; place++)
        advance_dynamics(&first->dynamics, followed->u, followed->delayed[(followed->place + place) % RING], target);
    for (int j = 0; j < SENSORS; j++) {
        s->target[j] = s->start[j];
{% if sensor_curves %}
        target[j] = (reading(j, s->start) + 1) * measured_half_spans[j] + measured_lows[j];
{% else %}
        target[j] = (s->start[j] + 1) * measured_half_spans[j] + measured_lows[j];
{% endif %}
    }
    set_off(s);
}

static void begin_inverse({{ name }}_inverse_state *s, const real *target)
{
    {{ name }}_round_state *first = s->rounds;
    real strokes[DRIVES];
    for (int j = 0; j < SENSORS; j++) s->target[j] = s->start[j] = mid_measured[j];
    for (int i = 0; i < DRIVES; i++) strokes[i] = mid_strokes[i];
    take_targets(s->target, target);
    for (int correction = 0; correction < REST_CORRECTIONS; correction++) {
        for (int i = 0; i < DRIVES; i++) {
            for (int j = 0; j < SENSORS; j++) strokes[i] += inverse_at_rest[i * SENSORS + j] * (s->target[j] - s->start[j]);
            s->start_strokes[i] = rest_at_stroke(i, first->searches + i, first->actuators + i, strokes[i]);
        }
        rest_dynamics(&first->dynamics, s->start_strokes, s->start);
    }
    set_off(s);
}

/* The filter's output for one drive. The newest row of the ring is at `place`, and older ones follow it. */
static real filtered(int i, const {{ name }}_round_state *r, int place)
{
    const real *tap = inverse_taps + i * FILTER_LENGTH * SENSORS;
    real sum = 0;
    for (int row = place; row < FILTER_LENGTH; row++)
        for (int j = 0; j < SENSORS; j++) sum += *tap++ * r->asked[row][j];
    for (int row = 0; row < place; row++)
        for (int j = 0; j < SENSORS; j++) sum += *tap++ * r->asked[row][j];
    return sum;
}

static void invert({{ name }}_inverse_state *s, const real *target, real *drive)
{
    const int place = s->asked_place = (s->asked_place + FILTER_LENGTH - 1) % FILTER_LENGTH;
    real u[DRIVES], strokes[DRIVES], reached[SENSORS];
    s->target_place = (s->target_place + TARGETS - 1) % TARGETS;
    take_targets(s->target, target);
    for (int j = 0; j < SENSORS; j++)
        s->rounds[0].asked[place][j] = s->targets[s->target_place][j] = s->target[j] - s->start[j];
    for (int number = 0; number < ROUNDS; number++) {
        {{ name }}_round_state *r = s->rounds + number;
        for (int i = 0; i < DRIVES; i++) strokes[i] = filtered(i, r, place);
{% if spring %}
        add_spring_forces(r, strokes);
{% endif %}
        for (int i = 0; i < DRIVES; i++) {
            strokes[i] = seek(i, r->searches + i, r->actuators + i, s->start_strokes[i] + strokes[i]);
            u[i] = r->searches[i].u + r->searches[i].move * (1 / actuators[i].alpha - 1);
        }
        if (number + 1 < ROUNDS) {
            const real *asked = r->asked[(place + AHEAD) % FILTER_LENGTH];
            const real *wanted = s->targets[(s->target_place + (number + 1) * AHEAD) % TARGETS];
            advance_dynamics(&r->dynamics, u, strokes, reached);
            for (int j = 0; j < SENSORS; j++) r[1].asked[place][j] = asked[j] + wanted[j] - (reached[j] - s->start[j]);
        }
    }
    for (int i = 0; i < DRIVES; i++)
        drive[i] = between((u[i] + HALF) * drive_spans[i] + drive_lows[i], lowest_drives[i], highest_drives[i]);
}
{% endmacro %}
