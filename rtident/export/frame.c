/* Written by rtident export. See the header. */
#include "$stem.h"

#include <math.h>

static const double weights[] = $weights;

$body
static double normalise(${name}_state *s, double drive)
{
    const double u = (drive - ($drive_low)) / $drive_span - 0.5;
    if (fabs(u) <= 100.0) s->held = u;
    return s->held;
}

void ${name}_init(${name}_state *s, double drive)
{
    s->held = 0.0;
    rest(s, normalise(s, drive));
}

double ${name}_step(${name}_state *s, double drive)
{
    return (advance(s, normalise(s, drive)) + 1.0) * $measured_half_span + ($measured_low);
}
