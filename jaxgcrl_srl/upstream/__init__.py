"""The one place that works round JaxGCRL's faults. docs/contributing.md lists them; patches/ holds their cures.

Importing this package makes `jaxgcrl` importable, so it comes before any import of JaxGCRL.
"""

from .importing import import_jaxgcrl

import_jaxgcrl()

from .robots import mend_the_arms  # noqa: E402

mend_the_arms()
