    double plays[$BANDS * $PLAYS_PER_BAND], smooth, dahl[$LENGTH_COUNT], bouc_wen[$LENGTH_COUNT];
    double creep[$CREEP_COUNT], start, lags[$LAG_COUNT], taps[$TAPS];
    double ring[$ring], input_before, output, output_before; /* the delay and the mode */
    int place;
/* --- */
enum { BANDS = $BANDS, PER_BAND = $PLAYS_PER_BAND, LENGTHS = $LENGTH_COUNT, CREEPS = $CREEP_COUNT, QUICK_CREEPS = $QUICK_CREEPS };
enum { LAGS = $LAG_COUNT, TAPS = $TAPS, RING = $ring };
/* Where each group of weights begins. */
enum { STOPS = $STOPS, DAHL = $DAHL, BOUC_WEN = $BOUC_WEN, DAHL_TIMES_DRIVE = $DAHL_TIMES_DRIVE };
enum { LOG_CREEP = $LOG_CREEP, START = $START, FAST = $FAST };

static const double origin = $origin, dead_band = $DEAD_BAND, bend_limit = $BEND_LIMIT;
static const double thresholds[] = $THRESHOLDS;
static const double lengths[] = $LENGTHS;
static const double creep_shares[] = $creep_shares;
static const double lag_shares[] = $LAG_SHARES;
static const double section[] = $section;

static double within(double x, double centre, double reach)
{
    return fmin(fmax(x, centre - reach), centre + reach);
}

static double loops(${name}_state *s, double u)
{
    const double x = within(u, 0.0, bend_limit);
    const double smooth = within(s->smooth, u, dead_band), move = smooth - s->smooth;
    double v = weights[0] + weights[1] * u + weights[2] * x * x + weights[3] * x * x * x;
    s->smooth = smooth;
    for (int i = 0; i < BANDS * PER_BAND; i++) {
        const double *w = weights + STOPS + i / PER_BAND;
        const double play = s->plays[i] = within(s->plays[i], u, thresholds[i]);
        const double p = within(play, 0.0, bend_limit);
        v += (w[0] * (u - play) + w[BANDS] * (x * x - p * p) + w[2 * BANDS] * (x * x * x - p * p * p)) / PER_BAND;
    }
    for (int i = 0; i < LENGTHS; i++) {
        const double gain = 1.0 / fmax(lengths[i] + 0.5 * fabs(move), fabs(move));
        double h = s->bouc_wen[i];
        const double loading = h * move >= 0.0 ? move : fabs(move) > fabs(h) ? h + move : 0.0;
        h += move - loading;
        s->bouc_wen[i] = h + gain * (lengths[i] * loading - fabs(loading) * h);
        s->dahl[i] += gain * (lengths[i] * move - fabs(move) * s->dahl[i]);
        v += (weights[DAHL + i] + weights[DAHL_TIMES_DRIVE + i] * x) * s->dahl[i];
        v += weights[BOUC_WEN + i] * s->bouc_wen[i];
    }
    return v;
}

static double lags(${name}_state *s, double u)
{
    double v = weights[START] * s->start;
    for (int i = 0; i < CREEPS; i++) {
        s->creep[i] += creep_shares[i] * (u - s->creep[i]);
        v += (weights[LOG_CREEP] + (i < QUICK_CREEPS ? weights[LOG_CREEP + 1 + i] : 0.0)) * (s->creep[i] - u);
    }
    for (int i = 0; i < LAGS; i++) {
        s->lags[i] += lag_shares[i] * (u - s->lags[i]);
        v += weights[FAST + i] * (s->lags[i] - u);
    }
    for (int i = TAPS - 1; i >= 0; i--) {
        v += weights[FAST + LAGS + i] * (s->taps[i] - u);
        s->taps[i] = i ? s->taps[i - 1] : u;
    }
    return v;
}

static void rest(${name}_state *s, double u)
{
    for (int i = 0; i < BANDS * PER_BAND; i++) s->plays[i] = within(origin, u, thresholds[i]);
    s->smooth = within(origin, u, dead_band);
    for (int i = 0; i < LENGTHS; i++) {
        const double travel = s->smooth - origin;
        s->dahl[i] = s->bouc_wen[i] = copysign(lengths[i] * expm1(-fabs(travel) / lengths[i]), travel);
    }
    for (int i = 0; i < CREEPS; i++) s->creep[i] = u;
    for (int i = 0; i < LAGS; i++) s->lags[i] = u;
    for (int i = 0; i < TAPS; i++) s->taps[i] = u;
    for (int i = 0; i < RING; i++) s->ring[i] = u;
    s->start = u - origin;
    s->place = 0;
    s->input_before = s->output = s->output_before = loops(s, u) + lags(s, u);
}

static double advance(${name}_state *s, double u)
{
    double v, y;
    s->ring[s->place] = u;
    s->place = (s->place + 1) % RING;
    u = s->ring[s->place];
    v = loops(s, u) + lags(s, u);
    y = section[0] * v + section[1] * s->input_before + section[2] * s->output + section[3] * s->output_before;
    s->input_before = v;
    s->output_before = s->output;
    return s->output = y;
}
