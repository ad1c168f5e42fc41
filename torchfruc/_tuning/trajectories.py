"""Trajectories, and the motion of the neighbouring pairs. Lengths are in quarter pixels."""

FASTEST = (1 << 14) - 1  # vectors are clamped to this, so that a difference of two fits 16 bits
AGREEMENT = 16  # forward-backward mismatch at which a trajectory's weight halves

LONGEST_GAP = 4  # velocities are comparable only over durations within this factor
REPEAT_SPEED = 8  # a neighbour that moves so many times less than the pair is a repeated frame

# The change of acceleration that ends all trust: so much, plus so many times the speed, since fast
# motion is measured less exactly. With one neighbour, nothing confirms it, and it must be smaller.
JERK_ALLOWANCE, LONE_ALLOWANCE = (32, 2), (8, 1)
MAX_ACCELERATION = 64  # per pair squared; more than this is a wrong vector
TRUST = 256  # full trust in a measured acceleration
OVERSHOOT = 64  # in 256ths: a swing bends more in its middle than a parabola through it does
OVERSHOOT_PER_DOUBT = 4  # it is reached when a quarter of the trust is lost
OWN_VOTE = 4  # a block's weight beside a neighbour's, along each axis, in the mean acceleration
FADE_IN = 9  # that mean is halved where the trust is one part in about this many
