"""How likely a variable is to be the measurement that its file is about."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from dsspline.io.catalog import Catalog, Field, as_text
from dsspline.io.decode.metadata.attributes import key, spelt
from dsspline.io.decode.metadata.flags import is_named_as_flag, words_of

_AUXILIARY = """
    time dtime index idx id std stdev sigma error err precision uncertainty noise rms bounds bnds
    model alt altitude angle zenith azimuth elev elevation count num number numval size apriori
    prior kernel bias corr correction weight dir direction row cell forecast background
"""
_AUXILIARY_WORDS = frozenset(_AUXILIARY.split())
# What products are usually about, from the names that are never anything else to those that are
# often only an input of a retrieval.
_QUANTITIES = [
    re.compile(pattern)
    for pattern in (
        r"^(l2gpvalue|ssha|sla|seasurfacetemperature|analysedsst|chlora|xco2|agbd|lst(day.*)?)$"
        r"|^(precipratenearsurface|surfaceprecipitation|verticalcolumntroposphere|precip24hr)$",
        r"^(precip(itation|rate)|(t|sst|sss)$|aod|ndvi$|cover$|sm($|surf|prof|root)|soilmoisture|wvht|swh)",
        r"mixingratio|verticalcolumn|totalcolumn|columnamount|opticaldepth|ice(conc|area)|^precip",
        r"^(temp|.*temperature|windspeed|wspd|hgtm?|ozone|.*salinity|psal)$",
    )
]
_TITLES = {"title", "shortname", "longname", "productname", "collectionshortname"}


def is_flag(item: Field) -> bool:
    """Whether a field's name or attributes say that it holds flags."""
    return is_named_as_flag(item) or "flag_meanings" in item.attrs


@dataclass(frozen=True)
class Prominence:
    """Ranks the fields of a catalog; the greatest is the likeliest to be wanted."""

    catalog: Catalog

    def __call__(self, item: Field) -> tuple[Any, ...]:
        words = words_of(item.name)
        is_code = is_named_as_flag(item) or ("flag_meanings" in item.attrs and not item.units)
        plain = not (is_code or words & _AUXILIARY_WORDS)
        usual = [bool(pattern.search(key(item.name))) for pattern in _QUANTITIES]
        is_titled = key(item.name) in self._title or (bool(words) and words <= self._title)
        return (
            plain,
            usual[0] or is_titled,
            # Producers put the main result above the groups of supporting data.
            any(usual[:3]) and not re.search("support|input|ancillary|aux", item.group, re.I),
            -item.path.count("/"),
            bool(set(item.group.split("/")) & set(re.split("[-_.]", self.catalog.name))),
            usual,
            "ancillary_variables" in item.attrs,
            -sum(size > 1 for size in item.shape) if any(usual) else 0,
            bool(item.text("standard_name")),
            item.size,
        )

    @cached_property
    def _title(self) -> set[str]:
        """The words in the file's title."""
        attrs = self.catalog.attrs
        titles = " ".join(as_text(attrs[name]) for name in spelt(attrs, _TITLES))
        return {word for word in re.findall("[a-z0-9]+", titles.lower()) if len(word) > 2}
