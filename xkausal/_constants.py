"""Every constant of the default estimator. docs/method.md uses these values, and benchmarks/ablation.py varies them."""

# EOFs
#: A field keeps at least the first number of EOFs and at most the second. A variable of few series is kept whole.
USUAL_EOFS, MOST_EOFS = 10, 40
#: A record pays for one EOF with this many times.
TIMES_PER_EOF = 12
#: An EOF beyond the usual ones is kept if it holds this share of the field's variance, or of the first EOF's.
LEAST_SHARE, LEAST_SHARE_OF_FIRST = 0.004, 0.1

# Terms
#: The recent states that both models see, unless `n_lags` says otherwise.
USUAL_LAGS = 2
#: The number of EOFs of each variable that have terms beyond the linear ones.
N_LEADING = 3
#: Beyond the recent states, the design has at most one term for this many samples.
SAMPLES_PER_TERM = 5
#: One drift term for this many times, up to a limit. More would absorb a persistent cause.
TIMES_PER_DRIFT_TERM, MOST_DRIFT_TERMS = 20, 7
#: The drift's cosines count by half in the design where their F statistic in the effect is the first number. Half of
#: their fit leaves the cause's terms where that in the cause is the second. Without drift, they would only cost power.
DRIFT_THRESHOLD, CAUSE_DRIFT_THRESHOLD = 1.25, 4.0
#: Averages of the past have e-folding times of 2 and 5 steps, and then ever longer ones, each this many times the last.
SPANS, SPAN_RATIO = (2.0, 5.0), 2.5
#: A longer average needs this many times for each step of its span. Beside the drift terms it would bias Δ.
TIMES_PER_SPAN = 80
#: One lag for this many samples, up to a limit.
SAMPLES_PER_LAG, MOST_LAGS = 40, 24
#: The monomials of a degree above 2 come in when there are this many samples for each of them.
SAMPLES_PER_MONOMIAL, HIGHEST_DEGREE = 50, 5
#: Higher powers and the cause's products take BOUND tanh(x / BOUND), so that one extreme does not decide them.
BOUND = 3.0
#: tanh(STEEPNESS x) stands for thresholds and saturation in the cause.
STEEPNESS = 2.0

# Fit
#: The ridge penalty of a term, as a share of its sum of squares. What is left of it below that share is taken for
#: the misfit of the design, not for information. The second is for the cause's nonlinear terms, which fit less well.
PENALTY, NONLINEAR_PENALTY = 1e-4, 2e-2
#: Rolls by less than 1 / MARGIN of the record leave a link nearly in place, and do not count as chance.
MARGIN = 20
#: This many members count as interchangeable: a roll passes on to the next. Fewer cannot give 199 swaps either.
FEWEST_MEMBERS = 6
#: This many evenly spaced rolls are refitted exactly. They calibrate all the others.
N_REFERENCES = 6
#: A sum that rests on fewer samples than the first number cannot show its own variance, and is not studentised. From
#: the second on it is in full.
FEW_EVENTS = (8.0, 16.0)
#: Beyond this many times chance, a roll's own fit counts in its κ′. The observed T leaves its fit out.
FAR_TAIL = 4.0
#: Two folds that train on each other count their chance likeness twice, which doubles the chance level of T.
CROSS_FIT_CHANCE = 2.0
#: Half of a nonlinear group's gain counts at this z-score, times the root of its terms, up to N_LEADING of them.
NONLINEAR_HALFWAY = 5.0
#: The same for the linear terms beyond the leading ones, in the test alone. Their noise would hide a link of those.
TRAILING_HALFWAY = 3.0
#: At one step, Δ makes up for what the design absorbs of a slow cause, up to this factor.
MOST_ABSORBED = 1.2

# Operator
#: It needs this many samples for each series, and has older terms while that holds for each term.
SAMPLES_PER_SERIES = 3
#: Without the cause it has a lag for this many samples, since it takes a longer past to stand in for the cause.
SAMPLES_PER_MARGINAL_LAG = 20
#: Half of their drift leaves the joint operator's series where the cause's slowest cosines have this many times the
#: power of its faster ones. It takes twice that where its memory is the second number, as a share of the record.
OPERATOR_DRIFT_THRESHOLD, LONG_MEMORY = 6.0, 0.01
#: It is carried this far. The regression alone serves beyond.
MOST_STEPS = 240
#: Its bias is summed over this many lags.
MOST_BIAS_LAGS = 48
#: The Kalman filter runs this long, and then, where a mask gives each step its own operator, this long with those.
FILTER_STEPS, OWN_FILTER_STEPS = 12, 3
#: It is also fitted to the dates in a mask's shorter holes, such as the other months of the year.
SHORTEST_KEPT_HOLE = 12
#: The z-scores of the thresholds: for a link to show, and for the regression to contradict the operator's gain.
LINK_HALFWAY, GAIN_HALFWAY = 3.0, 5.0
#: The same for the log of the marginal error, at shift 1 and later, in units of shift × terms / samples.
FIRST_ERROR_HALFWAY, ERROR_HALFWAY = 1.5, 3.0
#: In those units, the share of a gain that the regression may lose without contradicting the operator.
REGRESSION_BIAS = 0.3
