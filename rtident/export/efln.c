    double line[$taps]; /* the newest first */
/* --- */
enum { TAPS = $taps, ORDER = $order };
static const double q = $q, pi = 3.14159265358979323846;

static void rest(${name}_state *s, double u)
{
    for (int tap = 0; tap < TAPS; tap++) s->line[tap] = u;
}

static double advance(${name}_state *s, double u)
{
    double y = 0.0;
    for (int tap = TAPS - 1; tap >= 0; tap--) {
        const double x = s->line[tap] = tap ? s->line[tap - 1] : u;
        double harmonics = 0.0;
        for (int n = 1; n <= ORDER; n++) {
            harmonics += weights[(2 * n - 1) * TAPS + tap] * sin(n * pi * x);
            harmonics += weights[2 * n * TAPS + tap] * cos(n * pi * x);
        }
        y += weights[tap] * x + exp(-q * fabs(x)) * harmonics;
    }
    return y;
}
