"""The constants of the stopping test.

η is the noise in f, ε is its relative precision, and the total decrease is f(x₀) − f(x).
"""

# A decrease is negligible below this fraction of both |f| and the total decrease. x then has about
# six correct digits.
RELATIVE = 1e-12
# In a narrower dtype the steps still aim at `RELATIVE`, but the curvature check accepts this
# multiple of ε in its place.
SHARE_OF_ROUNDING = 0.01
# A tolerance relative to |f| cannot be met where the minimum or infimum is 0, so this fraction of
# the total decrease is negligible too.
DEPTH = 1e-20
# The descent from a very large f(x₀) looks like the approach to an infimum, so the total decrease
# is capped at this value in the `DEPTH` term. The cap depends on the units of f, but it can only
# make a run longer.
HIGHEST_FALL = 100
# A successful run still takes its Newton step if the predicted decrease is above this fraction of a
# negligible decrease.
LAST_STEP = 0.01
# η is the largest of only a few samples, so a change in f must exceed this multiple of it to count.
NOISE_MARGIN = 8
# A predicted decrease that the step of no check has achieved is accepted if it is below this
# multiple of √ε min(|f|, total decrease).
REFUSED = 0.1
# The fraction of |f| and of the total decrease that noise or an inexact gradient may hide in a
# successful run.
HIDDEN = 1e-4
# If the disagreement between f and its gradient grows by this factor from the shortest probe to a
# longer one, the cause is an error in the gradient, not noise.
GROWING_MISFIT = 100
# A success that needs the allowance for noise is `CONVERGED_TO_ROUNDING` if max|g| is above this.
USUAL_GTOL = 1e-6

# A run has stalled after this many steps without progress, plus this fraction of its steps so far.
PATIENCE, PATIENCE_SHARE = 10, 1 / 8
# The same two limits, for a run whose caller gave a gtol.
GTOL_PATIENCE, GTOL_PATIENCE_SHARE = 500, 1 / 2
# Progress is a value lower by this many rounding errors or, with a gtol, a gradient norm that has
# shrunk by this factor.
ROUNDING_ERRORS, SHORTER_GRADIENT = 4, 0.9
# A run gives up after this many curvature checks without progress, or with a gtol, restarts.
MOST_CHECKS = 4
# A check may make this many Hessian-vector products for each step that the run has taken.
CHECK_SHARE = 1 / 2
# Newton steps continue while their predicted decrease per evaluation is above this fraction of the
# predicted decrease of the method's own next step.
NEWTON_SHARE = 0.1
# Newton-CG's linear CG must shrink its residual by at least this factor.
LOOSEST_SOLVE = 0.5
# The noise and the scales are measured after this many steps, then after 4, 16, … times as many.
FIRST_MEASUREMENT = 64
