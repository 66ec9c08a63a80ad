"""The constants that shape the default algorithm's results, beside those of `Prior`.

A cost is minus twice a log probability, a weight is a share of the b=0 signal, and an
angle is in degrees. The manual's page on the method has the equations.
``tests/ablation.py`` shows what each constant earns in ordinary scans, and the tests
cover the rarer ones. Read them as ``constants.NAME``, so that it can change them.
"""

from typing import Any

import numpy as np

# The prior

# Each parameter follows Student's t, so that unusual tissue can overrule the prior.
TAIL_DOF = 16.0
# Any voxel may hold grey matter or CSF, so their weights stay this wide.
TISSUE_WATER_WIDTH = 0.28
FREE_WATER_WIDTH = 0.15
# Kernels share this weight evenly, give or take this. That steadies narrow crossings,
# where a change of weight can stand in for one of direction.
WEIGHT = 0.9
WEIGHT_WIDTH = 0.35
# No bundle has exactly a kernel's shape, and a second kernel beside the first always
# mends some of that misfit. So a pair costs this, a sample, times its cosine**4.
CROWDING = 0.05
# A voxel may be no tissue at all, as the background of a multi-coil image is. So with
# no kernel, its weights cost at most this, and none is added to spare them.
NOT_TISSUE = 7.0
# That background has an SNR of about 3. Kernels therefore cost twice the fourth power
# of this over the SNR.
BACKGROUND_SNR = 5.0
# Noise mimics a kernel that is under this many standard errors of the mean signal. A
# kernel's contrast is a sixth of its weight, so that is four of its own.
FAINT = 20.0
# Denoising spares the smoothest patterns, with all their noise, and those pass for a
# first fascicle. Its cost rises by this times the log of the noise's inflation.
SMOOTH_NOISE = 15.0

# The mean of a voxel's neighbours

# No kernel fits exactly, so averaging leaves this share of one voxel's variance.
SHARED_NOISE = 0.05
# Any more that is left is an error that neighbours share, as motion's is, and passes
# for crossings. Each costs this times the square of its share of the variance.
SHARED_ERROR = 50.0
# The mean is clean enough to tell a fan from a small fascicle or a crossing. So its
# weights are this much freer, and its fans get these heavier tails, for the wide ones.
POOLED_WEIGHT_WIDTH = 0.5
POOLED_FAN_DOF = 6.0

# A voxel, given that mean

# A weight differs from the mean's by this share of its variance among the neighbours,
# since the rest is a slope that the voxel lies in the middle of...
SCATTER = 0.5
# ...and by this share of itself and this much more, so that a lone change still shows.
RELATIVE_WIDTH = 0.13
LEAST_WIDTH = 0.025
# A direction differs by this. Shapes keep this share of their widths, because a
# voxel's own estimate of them adds more noise to its densities than it removes bias.
JITTER = 5.0
SHAPE_WIDTH = 0.45
# The odds that a voxel is like its neighbours, if all of them are like their own. Real
# tissue varies more than these widths allow, and its evidence alone would desert them.
LIKE_ODDS = 1e6

# The decision

# Directions within this are one fascicle: kernels merge, and an estimate is right.
SAME_ANGLE = 20.0
# A direction that is further out than this is of no use to a tracker.
USEFUL_ANGLE = 15.0
# A fascicle has this weight, and this share of the largest, as is usual for CSD. In
# one voxel, misfit passes for smaller ones; with neighbours it does only below a tenth.
LEAST_FRACTION = 0.05
LEAST_SHARE = 0.25
LEAST_SHARE_WITH_NEIGHBOURS = 0.1
# A fascicle must be this probable: a false one misleads more than a missed one.
LEAST_PROBABILITY = 0.57
# A voxel whose chance of any fascicle is lower keeps no kernel, even for the ODF.
LEAST_PRESENCE = 0.25

# The search. These trade time for a few mixtures that it would otherwise find.

# A mixture that costs this much more than another has under 2% of its probability.
REACH = 8.0
# A step that promises less is the last, since the next would gain a tenth as much.
LAST_STEP = 2.0
# A mixture that trails its rival is dropped, unless more steps like its next one would
# catch up. Clean data make long valleys, and get this share of their SNR in steps.
PATIENCE = 0.08
# A new kernel is tried if its new part matches the residual by this many sigmas; the
# best of the screen matches noise by two or three. It is tried before a split if the
# whole of it matches by this many.
LEAST_MATCH = 4.0
CLEAR_MATCH = 3.0
# A kernel is split if it has this much of a fan for each other kernel.
SPLIT_FAN = 1.7
# Neighbours resolve finer mixtures, so with them those limits are this much stricter.
CARE = 2.0

# Learning a prior

# A scan's voxels share their misfit, so they are not independent witnesses. Centres and
# widths are drawn back to their starts by these shares of the sample.
CENTRE_PULL = 0.08
WIDTH_PULL = 0.01
# By this many rounds, what a scan determines has settled.
N_ROUNDS = 7
# A bundle that is wider than this has the signal of a crossing. Left free, the prior
# would widen to take crossings in, and then take more of them in.
MOST_DISPERSION = 15.0
MOST_FANNING = 2.2


def as_record() -> Any:
    """Return the constants as a record for compiled code."""
    values = {name: value for name, value in globals().items() if name.isupper()}
    return np.array(tuple(values.values()), [(name, float) for name in values])[()]
