"""The keys of [data] that say how readings are prepared, and the [answer] section."""

from typing import Literal

from scenarios.schema.base import Auto, Section


class Preparing(Section):
    prepare: Literal["auto", "none"] = "auto"
    """`none` switches off every step whose own key is `auto`. So does `format = 1`."""
    grid: bool | Auto = "auto"
    """Put polls that come seconds apart on their common grid."""
