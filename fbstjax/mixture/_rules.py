"""Every tuned number of the default procedure, with its reason.

`python -m benchmarks.ablation` switches them off in turn, and docs/method.md has what each buys.
"""

# The learned prior.
MOST_MEAN_PRECISION = 0.05
"""The prior mean is worth at most this many rows, so that it pulls no distant group."""
LEARNING_STEPS = 4
"""The scale comes down from Σ in steps, half of them pooled: a flat prior lands on equal rows."""
MOST_STRENGTH = 2
"""ė − d is at most this many times d + 1. More would hide a tight group beside a broad one."""

# The search.
PURSUIT_STEPS = 6
"""Of the fixed-point iteration that finds the directions in which a component is cut."""
CROWD_CANDIDATES, CROWD_RADIUS = 32, 0.15
"""One cut goes round the most crowded of so many rows, at this squared radius per column."""
VIEW_BLOCKS = 4
"""Cuts are chosen on so many blocks of a component's rows, and then refined on all of them."""
PARTIAL_STEPS, PARTIAL_MOMENTUM = 10, 0.6
"""Enough partial EM to rank the cuts."""
SAME_GAIN = 0.5
"""Two fits whose log f differ by less are taken to be one."""
WEAK_TOLL = 2
"""One cut runs under a prior worth one row, and pays this for each parameter that it adds.

A strong prior would hide the split of one of many equal components that each hold several groups.
"""
FEWEST_ROWS = 2.5
"""Where heavy tails are allowed, one or two odd rows are a tail and no component."""
TOLERANCE, MOST_STEPS, PATIENCE = 0.02, 60, 20.0
"""Enough EM to compare maxima. Data and replicates get the same, so the level allows for it."""
ROW_TOLERANCE = 5e-5
"""On large data a run ends sooner: when a step gains less than this for each row."""
RESEEDING_BLOCKS = 1
"""Blocks of sweeps, from four chains, whose top draws restart EM."""
CROSS_SEEDING = True
"""With few rows per column a free covariance keeps the rows it was given; a tied one lets go."""
REPAIRS = 3
"""An early split can miss a small group and cut a large one, which only a later merger undoes."""

# The choice of the model.
PENALTY = 1.5
"""Of a structure, for each parameter, as in AIC3. At BIC's, misfit passes for components."""
TAILS = (float("inf"), 30.0, 20.0, 14.0, 10.0, 7.0, 5.0, 4.0, 3.0)
"""The ν to choose from. Lighter steps would leave a misfit; under 3, groups pass for outliers."""
MARGIN = 0.75
"""Heavy tails and a root must gain this many times log n, and a log twice that."""
FEW_LEVELS = 12
"""A column of at most so many steps is a rating, whose ends hold all that lies beyond them."""

# The level.
PLAIN, PLAIN_ROWS = 3, 10
"""A gap of so many chi-square thresholds needs no replicates, given so many rows per column."""
KEEP_SCATTER = True
"""Replicates have the data's pooled scatter and, if tied, its components' relative widths."""
MATCHING_STEPS = 4
"""Corrections that give rounded replicates the data's own means and scatter."""
DEGREES = 4
"""The gap's null law is as skewed as a chi-square with these degrees, and up to d more."""
BATCH, MOST_REPLICATES = 8, 128
FULL_EFFORT = 2
"""A replicate costs in proportion to its components, so nulls of more than so many get fewer."""
REPLICATE_ROWS = 2048
"""The null law has about settled by then, so replicates of larger data have no more."""
ALLOWANCE = 1.0
"""The deviation is raised by so many standard errors, since its error would inflate the size."""
LEAST_GAIN = 1.1
"""Per parameter, if not tied. In many columns real covariances differ more than simulated ones."""
SETTLED, CLEAR = 2.5, 2.0
"""Standard errors between the gap and its critical value: to stop simulating, and to be sure."""
LEAST_DEVIATION = 0.7
"""Of the gap's null law, as a share of a regular model's. A few replicates can all gain nothing."""

# The sequence.
AHEAD = 10
"""A test after an acceptance has a size this many times smaller, so that it adds little to α."""
CONTAINING = True
"""It must be in a structure that contains the accepted one, as a smaller needs more components."""
PROMISING, EARNED = 1.8, 3
"""One whose gap is so many times the parameters that it adds earns so many more, for lattices."""
