/* Written by rtident export. See the header. Inside, a drive u is normalised to -0.5..0.5 and a displacement y to -1..1. */
#include "{{ stem }}.h"

#include <math.h>
#include <stdint.h>

typedef {{ name }}_real real;
#ifdef {{ NAME }}_USE_FLOAT
#define MATH(function) function##f
#else
#define MATH(function) function
#endif
#define HALF ((real)0.5)
#define TINY ((real)1e-30) /* keeps a decay away from subnormal numbers, which are slow */

enum { DRIVES = {{ drives }}, SENSORS = {{ sensors }} };
static const real drive_lows[] = {{ drive_lows }};
static const real drive_spans[] = {{ drive_spans }};
static const real measured_lows[] = {{ measured_lows }};
static const real measured_half_spans[] = {{ measured_half_spans }};
static const real lowest_inputs[] = {{ lowest_inputs }};
static const real highest_inputs[] = {{ highest_inputs }};

/* False for NaN, infinity and an overload code. It reads the bits, as -Ofast drops any comparison with NaN. */
static int is_usable(real value)
{
    volatile union {
        float value;
        uint32_t bits;
    } single;
    single.value = (float)value;
    return (single.bits & 0x7FFFFFFFu) < 0x7149F2CAu; /* 1e30 */
}

{% for file in parts %}
{% from file import code with context %}
{{ code() }}
{% endfor %}
/* The model would remember one wild drive for long. So the first counts as the one before, and further ones are
   cut off. */
static void take_drives({{ name }}_state *s, const real *drive)
{
    const int was_wild = s->is_wild;
    real u[DRIVES];
    for (int i = 0; i < DRIVES; i++)
        if (!is_usable(drive[i])) return;
    s->is_wild = 0;
    for (int i = 0; i < DRIVES; i++) {
        const real given = (drive[i] - drive_lows[i]) / drive_spans[i] - HALF;
        u[i] = given < lowest_inputs[i] ? lowest_inputs[i] : given > highest_inputs[i] ? highest_inputs[i] : given;
        s->is_wild |= u[i] != given;
    }
    if (s->is_wild && !was_wild) return;
    for (int i = 0; i < DRIVES; i++) s->u[i] = u[i];
}

static void begin({{ name }}_state *s, const real *drive)
{
    for (int i = 0; i < DRIVES; i++) s->u[i] = 0;
    s->is_wild = 1;
    take_drives(s, drive);
    rest(s);
}

static void predict({{ name }}_state *s, const real *drive, real *displacement)
{
    real y[SENSORS];
    take_drives(s, drive);
    advance(s, y);
    for (int i = 0; i < SENSORS; i++) displacement[i] = (y[i] + 1) * measured_half_spans[i] + measured_lows[i];
}

{% if conditions %}
/* Conditions scale the gain: displacement = (displacement at the reference + offset) / divisor. */
enum { CONDITIONS = {{ conditions }} };
static const real condition_references[] = {{ condition_references }};
static const real condition_gains[CONDITIONS * SENSORS] = {{ condition_gains }};
static const real condition_offsets[CONDITIONS * SENSORS] = {{ condition_offsets }};

/* A condition that is not finite counts as its reference, and so do values that would halve the gain. */
static real divisor_of(int j, const real *conditions, real *offset)
{
    real divisor = 1;
    *offset = 0;
    for (int k = 0; k < CONDITIONS; k++) {
        const real change = is_usable(conditions[k]) ? conditions[k] - condition_references[k] : 0;
        divisor -= change * condition_gains[k * SENSORS + j];
        *offset += change * condition_offsets[k * SENSORS + j];
    }
    if (MATH(fabs)(divisor - 1) <= (real){{ largest_change }}) return divisor;
    *offset = 0;
    return 1;
}

static void apply_conditions(real *displacement, const real *conditions)
{
    for (int j = 0; j < SENSORS; j++) {
        real offset;
        const real divisor = divisor_of(j, conditions, &offset);
        displacement[j] = (displacement[j] + offset) / divisor;
    }
}

{% if inverse %}
static const real *at_reference(const real *target, const real *conditions, real *room)
{
    for (int j = 0; j < SENSORS; j++) {
        real offset;
        const real divisor = divisor_of(j, conditions, &offset);
        room[j] = target[j] * divisor - offset;
    }
    return room;
}

{% endif %}
#define APPLY(displacement) apply_conditions(displacement, conditions)
#define PLAIN(target) at_reference(target, conditions, (real[SENSORS]){0})
{% else %}
#define APPLY(displacement)
#define PLAIN(target) target
{% endif %}

{% if one_axis %}
void {{ name }}_init({{ name }}_state *s, real drive)
{
    begin(s, &drive);
}

real {{ name }}_step({{ name }}_state *s, real drive{{ takes }})
{
    real displacement;
    predict(s, &drive, &displacement);
    APPLY(&displacement);
    return displacement;
}
{% else %}
void {{ name }}_init({{ name }}_state *s, const real drive[{{ drives }}])
{
    begin(s, drive);
}

void {{ name }}_step({{ name }}_state *s, const real drive[{{ drives }}], real displacement[{{ sensors }}]{{ takes }})
{
    predict(s, drive, displacement);
    APPLY(displacement);
}
{% endif %}
{% if inverse and one_axis %}

void {{ name }}_inverse_init({{ name }}_inverse_state *s, real target{{ takes }})
{
    begin_inverse(s, PLAIN(&target));
}

real {{ name }}_inverse_resume({{ name }}_inverse_state *s, const {{ name }}_state *followed{{ takes }})
{
    real target;
    resume_inverse(s, followed, &target);
    APPLY(&target);
    return target;
}

real {{ name }}_inverse_step({{ name }}_inverse_state *s, real target{{ takes }})
{
    real drive;
    invert(s, PLAIN(&target), &drive);
    return drive;
}
{% elif inverse %}

void {{ name }}_inverse_init({{ name }}_inverse_state *s, const real target[{{ sensors }}]{{ takes }})
{
    begin_inverse(s, PLAIN(target));
}

void {{ name }}_inverse_resume({{ name }}_inverse_state *s, const {{ name }}_state *followed, real target[{{ sensors }}]{{ takes }})
{
    resume_inverse(s, followed, target);
    APPLY(target);
}

void {{ name }}_inverse_step({{ name }}_inverse_state *s, const real target[{{ sensors }}], real drive[{{ drives }}]{{ takes }})
{
    invert(s, PLAIN(target), drive);
}
{% endif %}
