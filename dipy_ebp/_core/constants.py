"""The constants that shape the default algorithm's results, beside those of `Prior`.

A cost is minus twice a log probability, and an angle is in degrees. The manual's page
on the method has the equations, and ``tests/ablation.py`` shows what each constant
earns. Read them as ``constants.NAME``, so that the benchmark can change them.
"""

from typing import Any

import numpy as np

# The prior

# Each parameter follows Student's t, so that unusual tissue can overrule the prior.
TAIL_DOF = 16.0
# Any voxel may hold grey matter or CSF, so these two fractions stay this wide.
TISSUE_WATER_WIDTH = 0.4
FREE_WATER_WIDTH = 0.15
# Dirichlet's exponent on the kernels' shares. It steadies narrow crossings, where a
# change of weight can stand in for one of direction.
BALANCE = 4.0
# No bundle has exactly a kernel's shape, and a second kernel beside the first always
# mends some of that misfit. So a pair costs this, a sample, times its squared cosine.
CROWDING = 0.02
# The odds of each fascicle beyond three, which anatomy seldom holds.
EACH_FURTHER = 0.1
# Noise mimics only faint mixtures, so a summed weight below this is improbable.
FAINT = 0.63
# Denoising spares the smoothest patterns, with all their noise, and those pass for a
# first fascicle. Its cost rises by this times the log of the noise's inflation.
SMOOTH_NOISE = 10.0
# The background of a multi-coil image has an SNR of about 3, and never holds a bundle.
LEAST_SNR = 5.0

# Neighbours

# A neighbour's weight is a Gaussian about the line that its kernel runs on, with this
# standard deviation, in shortest sides of a voxel.
WIDTH_ACROSS = 0.8
# Neighbours share their misfit, so averaging leaves this share of one voxel's variance.
SHARED_NOISE = 0.1
# Errors that neighbours share, as those of motion are, pass for crossings. The mean's
# crossing threshold rises by this times the squared correlation of their residuals.
SHARED_THRESHOLD = 160.0
# A mean of neighbours can tell a wide fan from a crossing, as one voxel cannot, and so
# its fans get heavier tails.
POOLED_FAN_DOF = 6.0
# The chance that a voxel holds a kernel of the mean rises with that kernel's weight, on
# this scale, to this limit. Faint ones mostly belong to a bundle next door.
HELD_WEIGHT = 0.2
MOST_HELD = 0.92
# In place of FAINT. Noise seldom mimics a kernel whose direction was foretold.
FAINT_PROPOSED = 0.18
# Up to a tenth of all voxels agree with strangers by chance. Under this share, a scan's
# neighbours are taken to be unrelated.
LEAST_AGREEMENT = 0.2
# Bundles that cross too narrowly to be resolved lie off their kernel's axis, in a voxel
# and its neighbours alike. No averaging removes this standard deviation of each tilt.
UNRESOLVED_ANGLE = 2.0

# The decision

# A direction that is further out than this is of no use to a tracker.
USEFUL_ANGLE = 15.0
# Kernels closer than this are one fascicle.
MERGE_ANGLE = 20.0
# A fascicle has this much of S0, and this share of the largest, as is usual for CSD.
LEAST_FRACTION = 0.05
LEAST_SHARE = 0.25
# A fascicle must be this probable: a false one misleads more than a missed one.
LEAST_PROBABILITY = 0.55
# A voxel whose chance of any fascicle is lower keeps no kernel, even for the ODF.
LEAST_PRESENCE = 0.25

# The search. These trade time for a few mixtures that it would otherwise find.

# A mixture that costs this much more than another has under 2% of its probability.
REACH = 8.0
# A kernel that lowers the score by less is no better than noise, and ends the search.
LEAST_GAIN = 5.0
# A mixture that trails its rival is dropped, unless this many steps like its next one
# would catch up. Clean data make long valleys, and get this share of their SNR.
PATIENCE = 2.0
PATIENCE_PER_SNR = 0.1
# A new kernel is tried if it matches the residual by this many sigmas, and is tried
# before a split if it does so by this many.
FAINT_MATCH = 1.0
CLEAR_MATCH = 2.5
# To be split, a kernel needs this much of a fan for each other kernel.
SPLIT_FAN = 1.15
# A mixture of the neighbours' mean is tried in the voxel if it has this chance.
LEAST_CHANCE = 0.2

# Learning a prior

# A scan's voxels share their misfit, so they are not independent witnesses. Centres and
# widths are drawn back to their starts by these shares of the sample.
CENTRE_PULL = 0.1
WIDTH_PULL = 0.01
# By this many rounds, what a scan determines has settled.
N_ROUNDS = 7
# A bundle that is wider than this has the signal of a crossing. Left free, the prior
# would widen to take crossings in, and then take more of them in.
MOST_DISPERSION = 15.0
MOST_FANNING = 2.2


def as_record(**changes: float) -> Any:
    """Return the constants, with any `changes`, as a record for compiled code."""
    values = {name: value for name, value in globals().items() if name.isupper()}
    values |= changes
    return np.array(tuple(values.values()), [(name, float) for name in values])[()]
