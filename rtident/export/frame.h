/* Written by rtident export. A frozen {{ kind }} model: C99, no heap, nothing but <math.h> and <stdint.h>.
{{ channels }} */
#ifndef {{ NAME }}_MODEL_H
#define {{ NAME }}_MODEL_H

/* For single precision, define {{ NAME }}_USE_FLOAT here, or for every file that includes this one. */
#ifdef {{ NAME }}_USE_FLOAT
typedef float {{ name }}_real;
#else
typedef double {{ name }}_real;
#endif

#define {{ NAME }}_RATE_HZ {{ rate_hz }} /* call the step functions {{ when }} */
#define {{ NAME }}_DRIVES {{ drives }}
#define {{ NAME }}_SENSORS {{ sensors }}
#define {{ NAME }}_DRIVE_MIN {{ learnt_lows }} /* the model was learnt from here */
#define {{ NAME }}_DRIVE_MAX {{ learnt_highs }} /* to here */
{% if inverse %}

/* Each round corrects what the one before has left. Fewer cost less time, memory and lag. */
#ifndef {{ NAME }}_INVERSE_ROUNDS
#define {{ NAME }}_INVERSE_ROUNDS {{ rounds }}
#endif
/* The displacement follows the target this many samples later. */
#define {{ NAME }}_INVERSE_LAG ({{ NAME }}_INVERSE_ROUNDS * {{ ahead }} + {{ delay }})
{% endif %}

{% for file in parts %}
{% from file import types with context %}
{{ types() }}
{% endfor %}
#ifdef __cplusplus
extern "C" {
#endif

/* Start from rest at this drive. */
{% if one_axis %}
void {{ name }}_init({{ name }}_state *s, {{ name }}_real drive);

/* Take one sample of the drive and return the displacement.
   A drive that is not finite counts as the one before. */
{{ name }}_real {{ name }}_step({{ name }}_state *s, {{ name }}_real drive{{ takes }});
{% else %}
void {{ name }}_init({{ name }}_state *s, const {{ name }}_real drive[{{ drives }}]);

/* Take one sample of the drives and fill in the displacements.
   A sample with a drive that is not finite counts as the one before. */
void {{ name }}_step({{ name }}_state *s, const {{ name }}_real drive[{{ drives }}], {{ name }}_real displacement[{{ sensors }}]{{ takes }});
{% endif %}

{% if not inverse %}
/* There is no inverse. That needs a hysteresis model whose displacement follows its drive one way. */
{% endif %}
{% if inverse and one_axis %}
/* Start from rest at this target. */
void {{ name }}_inverse_init({{ name }}_inverse_state *s, {{ name }}_real target{{ takes }});

/* Instead, go on from a drive that it did not command, and that {{ name }}_step has followed.
   Return the target that holds the actuator where it is. */
{{ name }}_real {{ name }}_inverse_resume({{ name }}_inverse_state *s, const {{ name }}_state *followed{{ takes }});

/* Take one sample of the wanted displacement and return the drive, which stays in the learnt range.
   A target that is not finite counts as the one before. */
{{ name }}_real {{ name }}_inverse_step({{ name }}_inverse_state *s, {{ name }}_real target{{ takes }});
{% elif inverse %}
/* Start from rest at these targets. */
void {{ name }}_inverse_init({{ name }}_inverse_state *s, const {{ name }}_real target[{{ sensors }}]{{ takes }});

/* Instead, go on from drives that it did not command, and that {{ name }}_step has followed.
   Fill in the targets that hold the stage where it is. */
void {{ name }}_inverse_resume({{ name }}_inverse_state *s, const {{ name }}_state *followed, {{ name }}_real target[{{ sensors }}]{{ takes }});

/* Take one sample of the wanted displacements and fill in the drives, which stay in their learnt ranges.
   A sample with a target that is not finite counts as the one before. */
void {{ name }}_inverse_step({{ name }}_inverse_state *s, const {{ name }}_real target[{{ sensors }}], {{ name }}_real drive[{{ drives }}]{{ takes }});
{% endif %}

#ifdef __cplusplus
}
#endif
#endif
