"""The keys of [data] that say how readings are prepared, and the [answer] section."""

from typing import Annotated, Literal

from pydantic import Field

from scenarios.schema.base import Auto, Positive, Section


class Preparing(Section):
    prepare: Literal["auto", "none"] = "auto"
    """`none` switches off every step whose own key is `auto`. So does `format = 1`."""
    grid: bool | Auto = "auto"
    """Put polls that come seconds apart on their common grid."""
    markers: bool | Auto = "auto"
    """Take a value that recurs far from the rest as a gap. `true` does so even where `auto` would only warn."""
    counters: bool | Auto = "auto"
    """Turn counters into rates per second. `true` takes every row for one."""
    centre: bool | Auto = "auto"
    """Take each row's median from it before solving."""
    scale_rows: bool | Auto = "auto"
    """Divide each row of Y and R by that row's own noise level before solving."""
    robust_noise: bool | Auto = "auto"
    """Keep wild readings out of the objective, and take the noise level of a few rows from their course in time."""
    intercept: bool | Auto = "auto"
    """`lasso` only: fit an intercept, which has no penalty."""
    standardise: bool | Auto = "auto"
    """`lasso` only: bring the columns of R to one spread before solving."""
    limit_fills: bool | Auto = "auto"
    """Leave an empty series empty, fill an empty slot from its neighbours, and keep fills from going negative."""


class AnswerSettings(Section):
    incidents: bool | Auto = "auto"
    """Find incidents and score the slots. `auto` does so unless the network is very large."""
    threshold: Positive | Auto = "auto"
    """The least score that is listed. `auto` is about 5, so that Gaussian noise gives an empty list."""
    per_day: Positive | None = None
    """A budget: about so many episodes a day at most, those with the highest scores."""
    fills: bool | Auto = "auto"
    """`completion` only: fill gaps with the blend that predicts held-out readings best. With `false`, X fills them."""
    period: Annotated[int, Field(ge=4)] | Literal["auto", "none"] = "auto"
    """The slots in one cycle of the data. `auto` tries a day and a week, or without dates looks for one."""
