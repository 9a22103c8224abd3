"""The constants of the stopping test.

η is the noise in f, ε is its relative precision, and F is the total decrease f(x₀) − f(x).
"""

# A decrease is negligible below this fraction of |f|. x then has about six correct digits.
RELATIVE = 1e-12
# A constant can hide how small f has become, so |f| counts for at most this fraction of F.
SHARE_OF_FALL = 0.01
# In a narrower dtype the steps still aim at `RELATIVE`, but the curvature check accepts this
# multiple of ε in its place.
SHARE_OF_ROUNDING = 0.01
# A tolerance relative to |f| cannot be met where the minimum or infimum is 0, so this fraction of
# the total decrease is negligible too.
DEPTH = 1e-20
# τ is too coarse if it is above this fraction of the rise of the quadratic model from x to x₀.
SHARE_OF_RISE = 1e-10
# A successful run still takes its Newton step if the predicted decrease is above this fraction of a
# negligible decrease.
LAST_STEP = 0.01
# η is the largest of only a few samples, so a change in f must exceed this multiple of it to count.
NOISE_MARGIN = 8
# A decrease of this many times η would be plain in f, whether the slopes count it or predict it.
SHOWN = 32
# A predicted decrease that the step of no check has achieved is accepted if it is below this
# multiple of √ε min(|f|, total decrease).
REFUSED = 0.1
# The fraction of |f| and of the total decrease that noise or an inexact gradient may hide in a
# successful run.
HIDDEN = 1e-4
# Where the quadratic model is in doubt, Σ|gᵢxᵢ| must be below this fraction of F + Σ Hᵢᵢxᵢ². At a
# kink, where H means nothing, it must be below the square of this fraction of F.
STEEP = 0.01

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

# A constraint is met if its residual is within this power of ε, times its size,
FEASIBLE = 0.75
# or within this one, if larger penalties have not lowered it.
NOISY_FEASIBLE = 0.5
