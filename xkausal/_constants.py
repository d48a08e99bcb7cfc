"""Every constant of the default estimator. docs/method.md uses these values, and benchmarks/ablation.py varies them."""

# EOFs
#: A field keeps at least the first number of EOFs and at most the second. A variable of few series is kept whole.
USUAL_EOFS, MOST_EOFS = 10, 40
#: A record pays for one EOF with this many times.
TIMES_PER_EOF = 12
#: An EOF beyond the usual ones is kept if it holds this share of the field's variance, or of the first EOF's.
LEAST_SHARE, LEAST_SHARE_OF_FIRST = 0.004, 0.1

# Terms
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
SAMPLES_PER_MONOMIAL, HIGHEST_DEGREE = 50, 6
#: Higher powers and the cause's products take BOUND tanh(x / BOUND), so that one extreme does not decide them.
BOUND = 3.0
#: tanh(STEEPNESS x) stands for thresholds and saturation in the cause.
STEEPNESS = 2.0

# Fit
#: The weights of the samples rise from zero over this share of the record at each end.
TAPER = 0.25
#: The same where a graph's search has chosen the design. Δ is not smooth there anyway, and every sample counts.
CHOSEN_TAPER = 0.05
#: The ridge penalty of a term, as a share of its sum of squares. What is left of it below that share is taken for
#: the misfit of the design, not for information. The second is for the cause's nonlinear terms, which fit less well.
PENALTY, NONLINEAR_PENALTY = 1e-4, 2e-2
#: Rolls by less than 1 / MARGIN of the record leave a link nearly in place, and do not count as chance.
MARGIN = 20
#: This many members count as interchangeable: a roll passes on to the next. Fewer cannot give 199 swaps either.
FEWEST_MEMBERS = 6
#: This many evenly spaced rolls are refitted exactly. They calibrate all the others.
N_REFERENCES = 6
#: Beyond this many times chance, a roll's own fit counts in its κ′. The observed T leaves its fit out.
FAR_TAIL = 4.0
#: Half of a group's gain counts at z standard deviations over chance. For a nonlinear group, z² is the first number
#: for each term, up to N_LEADING of them. For a linear one, it is the second for each term but one, up to the first.
THRESHOLD, LINEAR_THRESHOLD = 18.0, 3.0
#: That z² doubles where chance alone fits this share of the error, as with slow fields at a long shift.
LARGE_CHANCE = 0.15
#: Two folds that train on each other count their chance likeness twice, which doubles the chance level of T.
CROSS_FIT_CHANCE = 2.0
