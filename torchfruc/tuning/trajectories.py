"""Trajectories, in quarter pixels."""

AGREEMENT = 48  # forward-backward mismatch at which a trajectory's weight halves
JERK_ALLOWANCE = 32  # change of acceleration, on top of twice the speed, that ends all trust
MAX_ACCELERATION = 64
TRUST = 256  # full trust in a measured acceleration
OVERSHOOT = 64  # in 256ths: a swing bends more in its middle than a parabola through it does
