"""Constants for paths, the neighbouring pairs and acceleration. Lengths are in quarter pixels."""

# Vectors are clamped to this, so that the difference of two fits 16 bits.
FASTEST = (1 << 14) - 1
# The mismatch between a path and the fields at its ends at which the path's weight is halved.
AGREEMENT = 16

# A neighbouring pair is ignored if its duration differs from the pair's by more than this factor.
# Their velocities are then not comparable.
LONGEST_GAP = 4
# It is also ignored if it moves this many times less than the pair. It is then a duplicate frame.
REPEAT_SPEED = 8

# Full trust in a measured acceleration. It is the unit of trust, doubt and gain.
TRUST = 256
# The jerk (change of acceleration) at which no trust is left, as (a, b) for a + b * speed. It grows
# with the speed because fast motion is measured less exactly.
JERK_ALLOWANCE = (32, 2)
# The same for a pair with one neighbour. Nothing confirms its measurement, so this is stricter.
LONE_ALLOWANCE = (8, 1)
# Accelerations are clamped to this, per squared duration of the pair. More means a wrong vector.
MAX_ACCELERATION = 64
# The most that is added to an acceleration's gain, in 256ths. Swinging motion bends more in its
# middle than a parabola through the same points does.
OVERSHOOT = 64
# The added gain for each unit of doubt. `OVERSHOOT` is reached when a 16th of the trust is lost.
OVERSHOOT_PER_DOUBT = 4
# Accelerations are smoothed by the kernel (1, OWN_VOTE, 1) along each axis.
OWN_VOTE = 4
# The smoothed acceleration fades with the mean trust. It is halved at `TRUST` / (FADE_IN + 2).
FADE_IN = 9
