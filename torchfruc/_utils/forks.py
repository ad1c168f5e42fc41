"""Making a fork wait until no other thread is loading or compiling kernels.

The child has only the thread that forked. Any lock that another held, in Python's imports or in
Numba, would stay taken there for good.
"""

import os
import threading

no_fork = threading.RLock()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=no_fork.acquire, after_in_parent=no_fork.release, after_in_child=no_fork.release
    )
