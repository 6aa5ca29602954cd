    double line[$taps]; /* the newest first */
/* --- */
enum { TAPS = $taps, ORDER = $order };

static void rest(${name}_state *s, double u)
{
    for (int tap = 0; tap < TAPS; tap++) s->line[tap] = u;
}

static double advance(${name}_state *s, double u)
{
    double y = 0.0;
    int product = TAPS;
    for (int tap = TAPS - 1; tap >= 0; tap--) s->line[tap] = tap ? s->line[tap - 1] : u;
    for (int first = 0; first < TAPS; first++) {
        y += weights[first] * s->line[first];
        for (int second = first; ORDER > 1 && second < TAPS; second++)
            y += weights[product++] * s->line[first] * s->line[second];
    }
    return y + weights[product];
}
