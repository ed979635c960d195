"""The first pass over a source, which also settles which files and rows count."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import Any

from dsspline.core.blocks import Blocks, Reduction
from dsspline.engine.passes import Engine
from dsspline.errors import InputError, warn
from dsspline.io.background.departures import departing
from dsspline.io.background.field import Background
from dsspline.io.decode.transforms import check_domain
from dsspline.io.request import Request, Review, Source


@dataclass(frozen=True)
class Reading:
    """A source after its audit, ready for more passes. `premise` is as for `Engine.reduce`."""

    engine: Engine
    blocks: Blocks
    review: Review
    n_obs: int
    premise: Any = field(default=None, kw_only=True)

    def run(self, reduction: Reduction[Any], label: str, finish: Any = None) -> Any:
        """Make one more pass."""
        result, tally = self.engine.reduce(self.blocks, reduction, label, finish, self.premise)
        if tally.n_used != self.n_obs:
            raise InputError(
                f"{self.review.source.description} changed while it was read: one pass found "
                f"{self.n_obs:,} usable rows and the next {tally.n_used:,}. Wait until it is "
                "completely written, then run again."
            )
        return result


def audit(
    engine: Engine,
    source: Source,
    request: Request,
    reduction: Reduction[Any],
    label: str,
    background: Background | None = None,
) -> tuple[Any, Reading]:
    """Run `reduction` over the files that count. Its result is None if there are no rows."""
    former = source.former()
    if former is not None and engine.resumes(partial(former.blocks, request, True)):
        source = former
    while True:
        blocks = departing(source.blocks(request, audit=True), background)
        summary, tally = engine.reduce(blocks, reduction, label)
        if not tally.n_used:  # The review would only say that no row is usable.
            check_domain(tally.dropped, source.description)
        review = source.review(request, tally)
        source = review.source
        if not review.repeat:
            break
    check_domain(review.dropped, source.description)
    if review.warning:
        warn(review.warning)
    blocks = departing(source.blocks(request), background)
    return summary, Reading(engine, blocks, review, tally.n_used)
