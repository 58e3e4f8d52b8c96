"""The learner's statistical constants.

Each is marked with where its value comes from:

- *derived*: it follows from mathematics, or from another constant;
- *conventional*: a customary or weakly informative choice;
- *tuned*: chosen by its results on the fleets of the tests and benchmarks, with seeds below 100.
  A value whose origin was not recorded counts as tuned, unless it is a customary one.

They are read where they are used, so that `benchmarks/ablation.py` can switch a part of the learner
off by changing them. Numbers of iterations, sizes of samples and numerical guards stay in their own
modules.
"""

import math

# Absurd readings.

# Tuned. A reading is absurd beyond these multiples of the fleet's large readings, and of the user's
# own next largest.
ABSURD_TIMES_THE_FLEET, ABSURD_TIMES_THE_USER = 2.5, 4.0
# Tuned. A user with this many other signalled readings is judged more strictly.
WELL_KNOWN_SIGNALS = 5

# The baseline's error.

# Conventional. Student's degrees of freedom, until there are readings enough to choose them.
USUAL_TAIL = 5.0
# Conventional. The degrees of freedom to choose from.
TAILS = 3.0, 4.0, 6.0, 10.0, 30.0, 1000.0
# Tuned. A user with fewer readings says too little of their own scale to tell of the tails.
OWN_READINGS_FOR_TAIL = 12
# Conventional. Where a plain mean is wanted, errors are cut at this many times their scale.
MOST_SCALES = 6.0
# Conventional. Users' log variances of noise are taken to vary by at least this.
LEAST_LOG_NOISE_VARIANCE = 0.02
# Tuned. The variances of a user's bias over that of their noise, until data tell: overall, by
# context, by state and by cell.
GUESSED_BIAS = 0.3, 0.01, 0.01, 0.01
# Tuned. The correlation of a user's errors in successive events, until data tell, and the pairs of
# readings that this guess counts for. It is about what real homes show.
GUESSED_AUTOCORRELATION = 0.2, 500

# Features. Standard deviations are on a log scale, and are where the data's estimates start.

# Conventional. Where a number's piecewise linear curve may bend.
KNOT_QUANTILES = (0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99)
# Tuned. Of a number's slope, of its curve at each knot, and of each label's term.
LINE_SD, CURVE_SD, LABEL_SD = 0.25, 0.1, 0.3
# Tuned. Of the exponent of `load_kw`.
LOAD_EXPONENT_SD = 0.3
# Tuned. A feature with more labels bears on a responder's size alone, not on who responds.
FEW_LABELS = 8
# Tuned. How much more a feature may move the log-odds of responding than the log size.
ODDS_OVER_SIZE = 1.5

# Users' sizes.

# Conventional. The prior mean and standard deviation of the log-odds of responding.
LOG_ODDS = 0.5, 1.5
# Tuned. Where the fit of those log-odds starts, if there are several groups.
FIRST_LOG_ODDS = 3.0
# Conventional. The prior mean and standard deviation of the logarithm of the sizes' dispersion.
LOG_DISPERSION = math.log(0.5), 0.5
# Conventional. The least and the most that the dispersion can be.
DISPERSIONS = 0.03, 1.3
# Tuned. A noisier user is likely to be larger: the prior standard deviation of that exponent, and
# the most that it may spread log sizes before the data have their say.
NOISE_EXPONENT_SD, MOST_SPREAD_BY_NOISE = 0.3, 0.5
# Conventional. The chance of a far larger user, and their size's standard deviation.
OUTLIER_CHANCE, OUTLIER_SD = 1e-4, 20.0
# Conventional. The variance that a signal adds, over its effect squared: at first, and at least.
GUESSED_VARIABILITY, LEAST_VARIABILITY = 0.5, 1e-3
# Tuned. The prior standard deviation of fatigue's log effect, for each one of fatigue.
FATIGUE_SD = 0.1
# Tuned. The variances by which a user strays from their group's table, in the four parts.
GUESSED_INTERACTIONS = 0.0, 0.02, 0.02, 0.02

# Groups and cohorts.

# Tuned. The usual number of groups, and the fewest users for each.
GROUPS, USERS_FOR_A_GROUP = 4, 40
# Conventional. With derived states, groups are fitted only where the test for them passes this z.
Z_FOR_GROUPS = 2.0
# Tuned. A cohort is a family if it has the least number of users, and either that share of the
# fleet or plenty of users.
FAMILY_LEAST_USERS, FAMILY_LEAST_SHARE, FAMILY_PLENTY_USERS = 4, 0.02, 30
# Tuned. The log-odds that a standard deviation along a principal direction adds, as groups part.
GROUP_TILT = 2.5
# Tuned. While groups form, their transitions are shrunk only this much, or they would never part.
FORMING_STRENGTH = 8.0
# Tuned. How far groups' log levels part in one step. Like groups could otherwise drift freely.
LEVELS_APART_SD = 0.08
# Conventional. For the last family, the fleet's shares of the groups count as this many users.
BORROWED_USERS = 5
# Tuned. For the others they count as this share of the family, so that cohorts that say nothing
# hide no pattern that cuts across them.
STRAYING_SHARE = 0.05
# Tuned. The variances of the factors by which a group differs from the fleet, in the four parts.
GROUP_FACTORS = 0.2, 0.05, 0.05, 0.01
# Tuned. Derived states are guessed to vary a shape by this share of the variance of observed ones.
DERIVED_STATES_SHARE = 0.05
# Conventional. The variance of small cohorts' mean sizes, until data tell.
GUESSED_COHORT_VARIANCE = 0.05
# Tuned. What a guess of each of the four parts counts for, in pairs of well-measured cells. A
# deviation that the data cannot place thus goes to the overall part.
GUESS_PAIRS = 0.02, 2.0, 2.0, 2.0
# Conventional. In each row of the contexts' chain, independence counts as this many events.
EVENTS_OF_INDEPENDENCE = 3

# Exploration.

# Tuned. Planning takes an effect to be this many standard deviations above its mean.
OPTIMISM = 0.7
# Conventional. How many times likelier it is that signals help than that they harm.
ODDS_OF_HELPING = 20.0
# Conventional. A context, state or family is untried with fewer measured signals than this.
FEW_SIGNALS = 5
# Conventional. What no signal has yet shown may still be this many times a large reading.
PLAUSIBLE_TIMES_LARGE = 3.0

# Forecasts.

# Conventional. The standard deviations to average over, as shares of the mean response: of the
# contexts' terms, and of each event's own.
CONTEXT_SDS, EVENT_SDS = (0.02, 0.06, 0.18, 0.5, 1.5), (0.01, 0.02, 0.04, 0.08, 0.16, 0.35)
# Conventional. The prior standard deviation of the response, for each one of an event's feature.
EVENT_SLOPE_SD = 0.15
# Conventional. How far that line is followed, and the least and most that an event is rescaled by.
MOST_FEATURE_SDS, EVENT_FACTORS = 3.0, (0.5, 2.0)
# Tuned. Below this response, a context's tables are too near zero to be rescaled.
LEAST_LEVEL = 0.3
# Tuned. What no fit can show, such as a wrong form of the prior, as a share of the forecast.
MISFIT_SD = 0.04
# Tuned. The share of the chosen users' bias that is in doubt, since it is carried over from others.
BIAS_MISFIT = 0.2
# Tuned. The same for an event's common error.
COMMON_MISFIT = 0.15
# Tuned. How soon a missed forecast stops counting, and the most that it counts for.
MISSES_HALF_LIFE_EVENTS, MOST_MISS = 4.0, 0.5
# Tuned. The share of recent forecasts' mean error by which the next is corrected. The rest is left
# to the model, which catches up by itself.
SHARE_OF_MISS_CORRECTED = 0.6
# Conventional. The error to allow for in the forecasts of a season's later events, as a share.
LATER_FORECAST_SD = 0.15
# Conventional. A forecast whose error is over this share of it gets a note that says why.
NOTED_RELATIVE_SD = 0.5

# The drift alarm.

# Conventional. The lasting surprise that it looks for, and the log-likelihood ratio that fires it.
ALARM_SHIFT, ALARM_THRESHOLD = 0.3, 6.0
# Derived. It takes at least two events.
ALARM_MOST_FROM_AN_EVENT = ALARM_THRESHOLD / 2
# Derived. The sum stops here, so that the alarm clears two good events after a misfit has ended.
ALARM_CEILING = 1.75 * ALARM_THRESHOLD
# Tuned. The least error of a surprise, and what is added for a context that was seen only once.
ALARM_LEAST_ERROR, ALARM_FIRST_ERROR = 0.05, 0.3
# Tuned. The same users are chosen again and again, and their baselines' errors last for days. So it
# takes about this many events to tell as much as one independent event would.
ALARM_PERSISTENCE = 4.0
# Derived, as the median of a squared normal is 0.455 of its mean. The 1.5 is tuned, for few events.
VARIANCE_PER_MEDIAN = 1.5 / 0.455
# Conventional. The fewest and the most jumps between surprises that tell their spread, and the
# events that tell the usual response.
JUMPS_NEEDED, JUMPS_REMEMBERED, EVENTS_OF_USUAL_RESPONSE = 4, 20, 12

# A response that changes.

# Conventional. A longer gap between two events is a break between seasons.
BREAK_DAYS = 75.0
# Conventional. The share of a user's wear that is taken to outlast a break, until data tell.
WEAR_KEPT_OVER_BREAK = 0.5
# Conventional. The prior standard deviation of the wear, for each signal, that outlasts a break.
OLD_WEAR_SD = 0.02
# Conventional. What a reading says of its own user falls by this factor at each break.
EVIDENCE_KEPT_OVER_BREAK = 0.7
# Conventional. The standard deviation of the fleet's level across a break, as a share of it.
BREAK_SD = 0.2
# Tuned. The prior chances that a fleet is steady, that its level has a trend, and that besides the
# trend its signals wear users out.
CHANGE_CHANCES = 0.45, 0.2, 0.35
# Tuned. Wear is left out unless its posterior chance is this high. Other misfits can resemble it,
# and wear that is not there makes the best users rest.
CHANCE_TO_BELIEVE_WEAR = 0.98
# Conventional. The prior standard deviation of the hazard that a signal makes a user give up.
HAZARD_SD = 0.1
# Tuned. Giving up is looked for only where the wear and the trend add up to more than this.
LEAST_DECLINE = 0.01
# Conventional. Less wear than this for each signal, or a smaller hazard of giving up, is ignored.
LEAST_WEAR = 0.002
# Conventional. The prior standard deviations, where they are present, of the wear for each signal
# and of the trend for each event. Both are changes in the logarithm of the effect.
WEAR_SD, TREND_SD = 0.1, 0.03
# Tuned. The standard deviations of a step of the level's random walk, and their prior chances.
WALK_SDS, WALK_CHANCES = (0.0, 0.04, 0.12), (0.7, 0.25, 0.05)
# Conventional. The prior chance of a trend in the events' responses that the users' fit has missed.
MISSED_TREND_CHANCE = 0.3
# Tuned. The unsignalled readings are taken to leave the trend of users' biases with their load this
# many times as far in doubt as they would if users were left unsignalled at random.
SELECTION_DOUBT = 1.35

# A baseline that nothing checks.

# Conventional. Fewer unsignalled readings than this are no check of the baseline.
READINGS_TO_CHECK_BASELINE = 30
# Conventional. The standard deviation of an unchecked baseline's bias, as a share of users' load.
# Where no load is known, it is the second share of the readings' mean size.
UNCHECKED_BIAS_OF_LOAD, UNCHECKED_BIAS_OF_READING = 0.2, 0.6

# The effect that the operator expects.

# Conventional. Its standard deviation, as a share of it. A target at 90% counts on 55% of it.
STATED_EFFECT_SD = 0.35
# Conventional. The variance of one user's effect, over its mean squared: a third of users respond.
STATED_USER_VARIANCE = 2.0
# Conventional. A model is new until this many events have measured signals. Until then the stated
# effect counts, and users' limited signals are not spent on the model's doubt.
EVENTS_OF_NEW_MODEL = 8
