"""The hand-set numbers of the initialisers, and why each is there.

They were set on the data of docs/benchmarks.md. Changing one changes seeded results. Two more are
shared with `shapes`, and stand in model/: BACKGROUND_WEIGHT and MOST_WINDOWS.
"""

# An initialiser sees at most so many runs and cells, which bounds its time and memory.
MOST_RUNS, MOST_CELLS = 40, 50_000_000
# A new run's segments may be shorter than those of training, but must not flicker: the model's
# min_length is this share of this quantile of their lengths.
MIN_LENGTH_SHARE, MIN_LENGTH_QUANTILE = 0.5, 0.1

# The grid. A search costs the square of a run's blocks, so each kind has a budget over all runs.
USUAL_BLOCKS, FEWEST_BLOCKS, MOST_BLOCKS = 200, 30, 1500
ORDERED_BLOCK_ROWS, ORDERED_BUDGET = 50, 1200
RECURRING_BLOCK_ROWS, RECURRING_BUDGET = 20, 2000
# In order, the budget also falls with the root of the channels, which the evidence pays for.
CHANNEL_BUDGET = 1000
# With a change in more than this share of the blocks, the grid is too coarse, and is refined.
CROWDED, REFINEMENT = 1 / 8, 4
# A window of fewer rows has too rough a variance to show where the sharpest change is.
SHARPNESS_ROWS = 8

# The search. A regime costs this many nats beyond its changes, so that noise does not earn one.
REGIME_COST = 1.7
# Sensitivity also divides the price of a regime's parameters, taken as this many nats each.
PARAMETER_PENALTY = 2
# A change costs the log of its possible places, up to this many; longer recurring runs are first
# cut in stretches of as many blocks.
BLOCKS_AT_ONCE = 250
# Counts tried past the best: many where dynamic programming makes each cheap.
PATIENCE, EXACT_PATIENCE = 2, 8
# Refining a guess usually ends by itself sooner. Halving regimes gives a guess for each, so it
# stops paying at large counts.
REFINING_ROUNDS, MOST_HALVED = 12, 12
# Recurring regimes: the pieces of a stretch, those kept for merging, and the most to choose.
MOST_PIECES, MOST_MERGED, MOST_REGIMES = 80, 120, 40
# The halves of a regime that drifts look unlike, and in a single run no other run shows that they
# belong together. A further recurring one must add this share of what the others do on average.
DRIFT = 0.25
# In order, priors do that job. The scatter within the regimes is measured with these degrees
# of freedom: the prior's, and each piece's. A regime's share of the rows is seldom tiny.
# Values near these give `utsa` a covering of 0.84 to 0.87, with the number not given.
SCATTER_FREEDOM, FREEDOM_A_PIECE, SHARE_CONCENTRATION = 20, 3, 5
# The transient after a change lasts the lags and this many blocks: one may straddle each end.
TRANSIENT_BLOCKS = 2

# The autoregression. Its orders double, while a group's lagged values and all channels' stay
# affordable and each has enough rows.
ORDERS, LARGEST_GROUP = (0, 1, 2, 4, 8), 12
MOST_LAGGED, MOST_LAGGED_IN_ALL, ROWS_A_LAG = 12, 48, 20
# As if the data had a trace of noise. Without any, evidence would hang on rounding.
LEAST_NOISE = 1e-6
# The prior's noise is the median over this many stretches, most of which hold no change.
NOISE_STRETCHES = 16
# Below this share of unpredicted variance a signal is smooth, and its windows show only trends.
SMOOTH = 0.03
# Fewer rows than this cannot tell a regime from an outlier.
SHORTEST = 5
# Dispersion is measured on a few pieces of each segment, or more of a lone one. It is measured
# again, a few times at most, until it grows by less than this factor.
PIECES, LONE_PIECES, DISPERSION_ROUNDS, DISPERSION_SETTLED = 4, 6, 5, 1.05

# The residual check. With fewer values for each parameter, a long memory fits anything.
CELLS_A_PARAMETER = 12
# More segments a run than this, of fewer rows than this, are the texture of one regime.
TEXTURE_SEGMENTS, TEXTURE_ROWS = 10, 30
# Runs that differ more than this within a regime would be sorted by it, not segmented.
MOST_DISPERSION = 2
# `dynamics` is itself a model of rows, and can learn what a regression leaves over.
MOST_BURSTINESS = {"shapes": 0.008, "dynamics": 0.1}
# Burstiness sums ten autocorrelations, less the 99.5th percentile of chi-squared with ten degrees
# of freedom. These rows are enough to measure them.
BURST_LAGS, BURST_CHANCE, BURST_ROWS = 10, 25.2, 20_000
# Residuals whose sizes vary less than this are rounding. Outliers count as this many deviations.
BURST_FLOOR, BURST_CEILING = 0.05, 3
# Against a true model, the windows must pay more than usual for a further change.
CHALLENGER_SENSITIVITY = 0.7

# The windows. Widths double, and stretch by up to 32 to reach about one cycle. The widest fits
# into a run this often, so that it has look-alikes.
WIDTHS, MOST_DOUBLINGS, WINDOWS_A_RUN = (4, 8, 16, 32, 64), 5, 12
# Windows to a codeword, for each codebook of a view. All of them vote; the model keeps one.
CROWDING = (3, 4, 6, 12, 24)
# Budgets: windows counted as distinct, windows asked for a vote, and numbers in all windows.
MOST_DISTINCT, ASKED, WINDOW_NUMBERS = 8192, 8000, 30_000_000
# Added to both sides of a lift, which keeps it between 0.01 and 100.
PRIOR_SHARE = 0.01
# Nats for the votes of a run, over the root of their number, as which chance gains grow.
VOTE_SCALE = 3.2
# Windows within half a width of each other do not vote, up to one part in so many of all rows.
NEAR_PARTS = 40
# Votes need more rows than a regression: a segment has a hundredth of a run, or a hundred rows.
SHORTEST_PARTS, SHORTEST_ENOUGH = 100, 100
# If a run could all but skip a regime, regimes would tell runs apart. So each gets a quarter of
# an even split, into this many where the number is not given.
EVEN_PARTS, USUAL_COUNT = 4, 5
# Beside the votes a Gaussian knows nothing of cycles, and would cut them up if given a full voice.
# Its dispersion is measured on long pieces, which show drift, and short ones, which show a cycle.
GAUSSIAN_WEIGHT, GAUSSIAN_PIECES = 0.3, (4, 24)

# What `shapes` takes over. Beside a true regression the windows mostly repeat it, and blur what it
# dates exactly. On their own they can be trusted further to place a change than to declare one.
WINDOWS_BESIDE_ROWS, WINDOWS_IN_CHARGE = 0.1, 1.5
# With more lags than this, rows around a change are predicted across it, and are less sure.
LONG_MEMORY, LONG_MEMORY_WEIGHT = 2, 0.6
# Every row is compared with every codeword, so a model keeps only as many as pay: a few dozen
# beside a true regression, and the coarsest codebook past this many rows.
MOST_CODEWORDS, FEW_CODEWORDS, MANY_ROWS = 768, 48, 100_000
# The least distance from a codeword, in scaled units, which keeps a noiseless density finite.
LEAST_UNIT = 0.01

# The exact engine competes on up to so many cells, since it is the slowest start. It is
# first tried on so many rows and channels, and in a long run on so many times the rows.
MOST_EXACT_CELLS, GLIMPSED_ROWS, GLIMPSED_CHANNELS, GLIMPSE_GROWTH = 300_000, 1000, 2, 4
# Its check sums twenty squared autocorrelations, beyond chance. Recordings of rhythms reach 0.1.
MOST_DEPENDENCE = 0.03
# An autoregression that passes its own check carries over better to new runs, and keeps a tie.
EXACT_MARGIN = 3.0
# To `trends`, Gaussian noise is Student's with so many degrees of freedom.
GAUSSIAN_DOF = 60.0

# With labels, an initialiser sees up to so many labelled runs, and so many cells of either kind.
MOST_KNOWN_RUNS, MOST_TAUGHT_CELLS = 200, 10_000_000
# Its features are taken over this share of a usual segment, or over one of a few widths if labels
# do not show what is usual. Neighbouring windows overlap this often.
WINDOW_SHARE, LEAST_WINDOW, WINDOWS_TRIED, POINTS_A_WINDOW = 0.25, 3, 5, 4
# Less for an even split, since most segments are shorter than their mean.
EVEN_WINDOW_SHARE = 1 / 6
# A regime's variance moves this far towards the common one, and gains this share of the total.
SHRINKAGE, LEAST_VARIANCE = 0.5, 0.01
# EM: its rounds, the nats for one point's mean log-likelihood, and for a regime that is ruled out.
EM_ROUNDS, EM_WEIGHT, RULED_OUT = 13, 1.5, 1000.0
# From an even split, the likelihood comes in slowly, lest the first guess stick, and odd runs wait.
WARMING_ROUNDS, USUAL_RUNS_ROUNDS = (1, 3, 5, 9), 5
# Labels that mark every segment speak for rows up to a few of their longer gaps away. They are
# taken to do so if the regimes then explain this share of what free ones would.
GAP_REACH, GAP_QUANTILE, EXPLAINED_SHARE = 4, 0.9, 0.65
# A row may be of an unnamed regime if it fits worse than all but this share of the known rows.
UNLIKE_QUANTILE = 0.02
# The Gaussians speak for unlabelled segments if segments vary less than this (recorded ones vary
# by 0.25 to 0.9), and they miss only so many labelled ones; and then for those of so many windows.
LITTLE_VARIATION, MOST_MISSED, BRIEF_WINDOWS = 0.15, 1, 1.5
# Scaling runs one by one must name this share more of the rows right, over a few folds of the
# labelled runs; or, with only one of those, gain this many nats a feature on the others.
SCALING_ERRORS, SCALING_FOLDS, SCALING_NATS = 0.02, 4, 0.1

# The judge. Bands lie between means over so many rows, and have at least this share of noise.
BAND_WIDTHS, LEAST_BAND = (3, 9, 27, 81), 0.01
# Its fit of each run's offset and scale has settled by then.
TWO_WAY_ROUNDS = 6
# It scores a mean channel, and once more for every so many uncorrelated ones, measured on few rows.
CHANNELS_A_WITNESS, CORRELATED_ROWS = 16, 1000

# The encoder `dilated`. Strides in a usual and in a brief segment; a longer stride would make a
# batch too many rows. Fewer layers learn too little, and more learn where in a run a row lies.
STRIDES_A_SEGMENT, STRIDES_A_BRIEF_SEGMENT, LONGEST_STRIDE, LAYERS = 18, 3, 64, (5, 7)
# Phases of a named regime need a few rows each, and its chain costs the square of all codes.
# In an order they gained nothing.
MOST_PHASES, ROWS_A_PHASE, MOST_CODES = 6, 4, 32

# The initialiser `clusters`. It is chosen over long segments if a row's run says more than this
# about its regime, or if less than this share of their changes follow the ring that was asked for.
MOST_RUN_SHARE, RING_SHARE = 0.5, 0.75
# The rows that it searches on, those that its network is fitted to, and the longest part of a run.
CLUSTERED_ROWS, FITTED_ROWS, LONGEST_EXCERPT = 40_000, 200_000, 8192
# Its time scales, beside single rows. The best few are tried so many times more.
WINDOWS, RETRIED, RETRIES = (3, 5, 11, 23, 47, 95, 191, 383), 3, 2
# Scaling runs one by one must raise the judge's score by this share.
EACH_RUN_MARGIN = 0.03
# k-means, which EM starts from, and the rounds of EM. The winner gets so many such fits more.
CLUSTERED_POINTS, CLUSTER_TRIES, MIXTURE_ROUNDS, SETTLINGS = 3000, 3, 12, 2
# More features than this are reduced to their main components. Whitening adds this share of the
# mean variance to every axis, lest a channel that others determine be blown up.
MOST_FEATURES, RIDGE = 64, 0.03
# Neighbouring points are far from independent, so one counts as this many features at most.
FEATURES_A_POINT = 4
# A regime with less than this share of an even split has collapsed.
EMPTY_SHARE = 0.01
# If no number is given: the one at which the scale is chosen, those tried, and how many past the
# best. More regimes always explain a little more, so each costs so many nats a row, and its share
# of the Bayesian information criterion.
USUAL_REGIMES, COUNTS, COUNT_PATIENCE = 6, (2, 3, 4, 5, 6, 8, 10, 12, 15, 19, 24, 31, 40), 3
REGIME_NATS = 0.025
# Chance is what the judge gives data without regimes, as the mean of a few draws, and so many nats
# a row more. Regimes need a lead over it. Slices of walks and sines reach 1.35, so it takes a plain
# one to replace a start that has segmented the runs.
CHANCE_DRAWS, CHANCE_NATS, LEAST_LEAD = 4, 0.02, 1.1
# A score is plainly better than another if it is this many times as high.
PLAIN = 2
# Noise is white if predicting it gains less than so many nats a cell: a correlation of about 0.25.
WHITE_NATS = 0.03
# That prediction has so many lags, or fewer, lest it gain a third as much by chance.
RHYTHM_LAGS, ROWS_A_RHYTHM_LAG = 256, 50
# Random starts of the search for the best ring.
RING_TRIES = 20
# Enough for a length to have a usual value, and few enough for each phase to be learned unaided.
SELF_TAUGHT_PHASES = 3
