"""A set of granules as a source."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from math import ceil, prod
from typing import Any

import numpy as np

from dsspline.core.blocks import Blocks, Evidence, Tally
from dsspline.io.audit import stamps
from dsspline.io.audit.ledger import (
    UNREADABLE,
    GranuleRecord,
    passed_record,
)
from dsspline.io.bystanders import is_named_alone
from dsspline.io.catalog import Catalog
from dsspline.io.decode.extractor import Extractor
from dsspline.io.decode.names import Names, names_of, response_field, views_for
from dsspline.io.granules import companions
from dsspline.io.granules.account import Account
from dsspline.io.granules.companions import files_of, with_companions
from dsspline.io.granules.declarations import as_json, inherited
from dsspline.io.granules.options import Granules
from dsspline.io.granules.reader import Granule, GranuleReader, Note, file_tiling
from dsspline.io.granules.revisions import Listing
from dsspline.io.granules.samples import Samples
from dsspline.io.locations import Location
from dsspline.io.request import Request, Review, Variable
from dsspline.io.tiling import FILE_BLOCK_ROWS

# Every share of a remote file fetches all of it, so shares are larger.
_REMOTE_SHARE = 4


def _undated(variable: Variable) -> bool:
    return variable.role == "time" and variable.kind != "time"


@dataclass(frozen=True, repr=False)
class Archive:
    """A `Source` over granules.

    Attributes
    ----------
    granules : those still to be read.
    account : the ledger, and what reviews have settled so far.
    listing : all files that were given, if reprocessed and withdrawn ones are to be retired.
    """

    description: str
    options: Granules
    granules: tuple[Granule, ...]
    samples: Samples
    account: Account = field(default_factory=Account)
    listing: Listing | None = None

    @staticmethod
    def of(
        description: str,
        options: Granules,
        files: Iterable[Location],
        passed: Iterable[Location] = (),
    ) -> Archive:
        """Order the files by path, so that the order in which they were given does not matter."""
        granules = _named(sorted(with_companions(list(files)), key=lambda file: file.path), ())
        account = Account(passed=tuple(map(passed_record, passed)))
        return Archive(description, options, granules, Samples(granules), account)

    @property
    def declared(self) -> str:
        """What the user has declared about the variables; see `amended`."""
        return as_json(self.options.declare)

    def declaring(self, ledger: tuple[Any, ...]) -> Archive:
        declare = inherited(self.options.declare, ledger)
        return replace(self, options=replace(self.options, declare=declare))

    def variable(self, name: str) -> Variable:
        return self.samples.ask(
            lambda granule, catalog: Names(catalog, None, granule.name).column(name).variable,
            self.declared,
            _undated,
        )

    def group_variable(self, by: str) -> Variable:
        return self.samples.ask(
            lambda granule, catalog: Names(catalog, None, granule.name).group_variable(by),
            self.declared,
            _undated,
        )

    def default_predictors(self, y: str) -> list[str]:
        return self.samples.ask(
            lambda granule, catalog: names_of(catalog, y, granule.name).default_predictors(),
            self.declared,
        )

    def blocks(self, request: Request, audit: bool = False) -> Blocks:
        kinds: dict[str, str] = {}
        parts, sizes = [], []
        if self.granules:
            sample, catalog, extractor = self._sample_extractor(request)
            kinds = {name: column.variable.kind for name, column in extractor.columns.items()}
            n_rows = sum(response_field(v, request.y).size for v in views_for(catalog, request.y))
            rows_a_byte = n_rows / max(sample.location.size, 1)
            # Where a file has few chunks, more shares than that would only be empty.
            share = max(FILE_BLOCK_ROWS, *file_tiling(extractor, catalog).sizes()[:1], 1)
            for granule in self.granules:
                rows = max(1, round(granule.location.size * rows_a_byte))
                parts.append(ceil(rows / share / (_REMOTE_SHARE if granule.location.remote else 1)))
                sizes += [ceil(rows / parts[-1])] * parts[-1]
        ends = np.cumsum(parts, dtype=np.int64)
        reader = GranuleReader(
            self.granules, ends, request, kinds, audit, self.options.prefer, self.declared
        )
        is_only = len(self.granules) == 1 and not self.account.earlier
        if is_only and is_named_alone(self.options, self.granules[0].location):
            reader = replace(reader, takes_maps=True)
        noted = {name: note.checksums for name, note in self.account.notes.items()}
        files = [file for granule in self.granules for file in files_of(granule.location)]
        listings = [(granule.name, *granule.location.listing) for granule in self.granules]
        return Blocks(
            replace(reader, checksums=noted),
            sizes,
            identity={
                "granules": listings,
                "request": request,
                "audit": audit,
                "prefer": reader.prefer,
                **({"declared": self.declared} if self.declared else {}),
            },
            evidence=Evidence(partial(stamps.of_files, files), Note.agrees_with),
        )

    def _sample_extractor(self, request: Request) -> tuple[Granule, Catalog, Extractor]:
        def extractor(granule: Granule, catalog: Catalog) -> tuple[Granule, Catalog, Extractor]:
            empty = not response_field(catalog, request.y).size
            wanted = Request(request.y, ()) if empty else request
            return granule, catalog, Extractor.of(catalog, wanted, granule.name)

        def doubtful(answer: tuple[Granule, Catalog, Extractor]) -> bool:
            columns = answer[2].columns.values()
            return not prod(answer[2].shape) or any(_undated(c.variable) for c in columns)

        return self.samples.ask(extractor, self.declared, doubtful)

    def review(self, request: Request, tally: Tally) -> Review:
        account = self.account
        if self.listing is not None:
            account, retired = account.revised(self.granules, tally.notes, self.listing)
            if rivals := self._unread(retired):
                granules = tuple(sorted([*self.granules, *rivals], key=lambda g: g.location.path))
                return Review(replace(self, granules=granules, account=account), True, {}, (), None)
        account, kept = account.settle(self.granules, tally.notes, self.options)
        source = replace(self, granules=kept, account=account)
        if account.n_used != tally.n_used:
            return Review(source, True, account.dropped, account.ledger, None)
        account.check(self.description, request)
        warning, groups = account.warning(self.options), account.findings().groups
        retired = account.revision.retired
        return Review(source, False, account.dropped, account.ledger, warning, groups, retired)

    def _unread(self, retired: Iterable[GranuleRecord]) -> list[Granule]:
        """Those of some retired files that are still given, and so compete as new ones do."""
        files = self.listing.files if self.listing else {}
        unread = files.keys() - {granule.location.path for granule in self.granules}
        return [Granule(r.name, files[r.path]) for r in retired if r.path in unread]

    def former(self) -> Archive | None:
        def undated(granule: Granule) -> Granule:
            bare = replace(granule.location, size=0, modified="")
            return replace(granule, location=bare) if bare.linked else granule

        if not any(granule.location.linked for granule in self.granules):
            return None
        return replace(self, granules=tuple(map(undated, self.granules)))

    def since(self, ledger: tuple[Any, ...]) -> Archive | None:
        records = [record for record in ledger if isinstance(record, GranuleRecord)]
        # A file that could not be read is tried again: the fault may have been the network's.
        known = {(r.path, r.size, r.modified) for r in records if r.status != UNREADABLE}
        files = [granule.location for granule in self.granules]
        new = [f for f in files if not f.modified or (f.path, f.size, f.modified) not in known]
        noted = {record.path for record in records}
        passed = tuple(record for record in self.account.passed if record.path not in noted)
        if not new and not passed:
            return None
        granules = _named(new, records)
        account = Account(
            tuple(ledger), listed=frozenset(file.path for file in files), passed=passed
        )
        # Files that the ledger has are opened only if no new one describes the variables.
        samples = Samples(granules, spare=self.granules)
        return Archive(self.description, self.options, granules, samples, account)

    def revised(self, ledger: tuple[Any, ...]) -> Archive | None:
        listing = Listing({g.location.path: g.location for g in self.granules}, self.options)
        if (new := self.since(ledger)) is not None:
            return replace(new, listing=listing)
        found = listing.revise([r for r in ledger if isinstance(r, GranuleRecord)], {})
        if not (found.retired or found.expired):
            return None
        account = Account(tuple(ledger), listed=frozenset(listing.files))
        return replace(self, granules=(), account=account, listing=listing)

    def again(self, records: tuple[Any, ...]) -> Archive | None:
        files = {granule.location.path: granule.location for granule in self.granules}
        held = [record for record in records if isinstance(record, GranuleRecord)]
        files |= companions.again({record.path for record in held} - files.keys())
        granules = tuple(Granule(r.name, files[r.path]) for r in held if r.path in files)
        # These have been judged already, and the caller names any that cannot be read.
        options = replace(self.options, prefer="all", bad_files="skip")
        source = Archive(self.description, options, granules, Samples(granules, self.granules))
        return source.declaring(records) if granules else None


def _named(files: list[Location], records: Iterable[GranuleRecord]) -> tuple[Granule, ...]:
    """Call each file by its name, or by its path where that name is not its alone."""
    earlier = {record.path: record.name for record in records}
    uses = Counter([*(file.name for file in files), *earlier.values()])
    return tuple(
        Granule(earlier.get(file.path) or (file.name if uses[file.name] == 1 else file.path), file)
        for file in files
    )
