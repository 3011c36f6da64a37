"""From each primitive to the interpreter's instructions. Importing this registers the rules."""

from rhpe_jax._native.common.rules import (  # noqa: F401
    algebra,
    bits,
    control,
    entrywise,
    factors,
    indexing,
    moves,
    reductions,
    sparse,
    special,
    spectra,
    windows,
)
