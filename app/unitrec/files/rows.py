"""Checking the rows of a table, a batch at a time."""

from collections.abc import Iterator
from functools import partial
from itertools import compress
from typing import Any

import polars as pl

from unitrec.errors import MAX_FAULTS, Fault, InvalidFile
from unitrec.files import values
from unitrec.files.columns import REQUIRED, Layout
from unitrec.files.dates import Dates
from unitrec.files.delimited import unguarded
from unitrec.files.options import Kind, Options, Report
from unitrec.files.table import TYPED, Table
from unitrec.records import MAX_FEATURES

_RATING = {"user": pl.String, "item": pl.String, "rating": pl.Float64, "timestamp": pl.Int64}
_CROWDED = f"has more than {MAX_FEATURES} features"
_MANGLED = r"^[0-9]+\.0$|^[0-9](\.[0-9]+)?[eE]\+[0-9]+$"


class Checker:
    """Gives the good rows, counts all in `report`, and in the end refuses a file with bad ones.

    A rule runs once for each distinct text in a batch, which is what makes Python fast enough.
    """

    def __init__(
        self, table: Table, layout: Layout, kind: Kind, options: Options, report: Report
    ) -> None:
        self.report = report
        self._table, self._layout, self._kind, self._options = table, layout, kind, options
        self._numbers = values.Numbers(
            partial(self._column, "rating"), options.decimal, options.scale
        )
        self._dates = Dates(partial(self._column, "timestamp"), options.dates, report.warnings)
        self._rules = dict(values.RULES[kind])
        if kind == "ratings":
            self._rules |= {"rating": self._numbers.parse, "timestamp": self._dates.parse}
        self._faults: list[pl.Series] = []  # of the batch in hand; null where a row is sound
        self._mangled = False

    def ratings(self) -> Iterator[pl.DataFrame]:
        """Frames of `user`, `item`, `rating` and `timestamp`."""
        for batch in self._batches():
            good = {"user": pl.lit(self._options.user), "timestamp": pl.lit(None, pl.Int64)}
            for field in self._fields():
                texts = self._texts(batch, field)
                if field == "timestamp":
                    usual = self._dates.usual(texts)
                    texts = texts.set(usual.is_not_null() | (texts == ""), None)
                read = _mapped(texts, self._read(field, texts), _RATING[field])
                good[field] = pl.lit(usual.fill_null(read) if field == "timestamp" else read)
            yield pl.select(good[field].alias(field) for field in _RATING).filter(
                self._sound(batch)
            )
        self._conclude()

    def records(self) -> Iterator[list[dict[str, Any]]]:
        """Users or items. A field that a row leaves out is left out here too."""
        ids = [pl.Series(dtype=pl.String)]
        for batch in self._batches():
            texts = {field: self._texts(batch, field) for field in self._fields()}
            read = {field: self._read(field, texts[field]) for field in texts}
            records = [
                self._record({f: read[f][text] for f, text in row.items() if text in read[f]})
                for row in pl.DataFrame(texts).iter_rows(named=True)
            ]
            crowded = (len(record.get("features", ())) > MAX_FEATURES for record in records)
            self._faults.append(
                pl.Series([_CROWDED if c else None for c in crowded], dtype=pl.String)
            )
            sound = self._sound(batch)
            ids.append(texts[REQUIRED[self._kind][0]].filter(sound))
            yield list(compress(records, sound))
        self._warn_of_ids(pl.concat(ids))
        self._conclude()

    def _record(self, row: dict[str, Any]) -> dict[str, Any]:
        if self._kind == "items":
            return {f: value for f, value in row.items() if f != "available" or value is not None}
        record = {"user": row.pop("user", None)}
        if row:
            record["features"] = row.pop("features", {}) | {f: v for f, v in row.items() if v}
        return record

    def _fields(self) -> list[str]:
        return sorted(self._layout.fields, key=self._layout.fields.__getitem__)

    def _batches(self) -> Iterator[pl.DataFrame]:
        batches = (b.filter(pl.col("at") > self._layout.header_at) for b in self._table.batches())
        return filter(len, batches)

    def _column(self, field: str) -> Iterator[pl.Series]:
        return (self._texts(batch, field) for batch in self._batches())

    def _texts(self, batch: pl.DataFrame, field: str) -> pl.Series:
        texts = batch["cells"].list.get(self._layout.fields[field], null_on_oob=True)
        texts = texts.str.strip_chars()
        texts = unguarded(texts) if self._table.format == "csv" else texts
        return texts.fill_null("") if field in REQUIRED[self._kind] else texts

    def _read(self, field: str, texts: pl.Series) -> dict[str, Any]:
        """The value of each distinct text that passes the field's rule."""
        rule, distinct = self._rules.get(field, values.read_feature), texts.drop_nulls().unique()
        read, wrong = {}, {}
        for text in distinct.to_list():
            try:
                read[text] = rule(text)
            except ValueError as error:
                shown = repr(text.removeprefix(TYPED)[:40])
                wrong[text] = f"{field} {shown} {error}" if text else f"{field} is missing"
        if wrong:
            self._faults.append(_mapped(texts, wrong, pl.String))
        if rule in (values.read_id, values.read_feature) and not self._mangled:
            self._warn_of_mangled(field, distinct)
        return read

    def _warn_of_mangled(self, field: str, ids: pl.Series) -> None:
        for example in ids.filter(ids.str.contains(_MANGLED)).sort().head(1):
            self._mangled = True
            self.report.warnings.append(
                f"The {field} {example!r} looks like a number that a program has reformatted. "
                "It is text here, so it is stored as written."
            )

    def _warn_of_ids(self, ids: pl.Series) -> None:
        if ids.tail(1).str.contains(r"(?i)^((grand )?totals?|sum):?$").any():
            self.report.warnings.append(f"The last row, {ids[-1]!r}, may be a row of totals.")
        for example in ids.filter(ids.is_duplicated()).head(1):
            self.report.warnings.append(
                f"Some ids, such as {example!r}, have several rows; the last row of each wins."
            )

    def _sound(self, batch: pl.DataFrame) -> pl.Series:
        fault = batch.select(pl.coalesce("fault", self._misshapen(), *self._faults)).to_series()
        self._faults = []
        bad = batch.select("at", fault=fault).drop_nulls()
        self.report.rows += len(batch)
        self.report.skipped += len(bad)
        for at, message in bad.head(MAX_FAULTS - len(self.report.errors)).iter_rows():
            self.report.errors.append(Fault(f"{self._table.unit} {at}", message))
        return fault.is_null()

    def _misshapen(self) -> pl.Expr:
        """A field too many or too few shifts the others, which could pass for sound values."""
        if self._table.format != "csv":
            return pl.lit(None, pl.String)
        cells, width = pl.col("cells"), len(self._layout.names)
        long = cells.list.slice(width).list.join("").str.strip_chars() != ""
        short = cells.list.len() <= max(self._layout.fields.values())
        message = pl.format(f"must have {width} fields, not {{}}", cells.list.len())
        return pl.when(long | short).then(message)

    def _conclude(self) -> None:
        report = self.report
        if not report.rows:
            report.warnings.append("The file has no rows.")
        if not report.skipped or self._options.skip_invalid:
            return
        remedy = "Correct them, or store the rest with --skip-invalid."
        if self._numbers.met_zero:
            remedy = (
                "If ratings of zero or below are real, declare a scale with --scale=MIN:MAX; "
                'if 0 means "not rated", skip those rows with --skip-invalid.'
            )
        raise InvalidFile(
            f"Bad rows: {report.skipped:,} of {report.rows:,}, the first at "
            f"{': '.join(report.errors[0])}. Nothing was stored. {remedy} "
            f"The file was read with {report.mapping()}.",
            report.errors,
        )


def _mapped(texts: pl.Series, by_text: dict[str, Any], dtype: type[pl.DataType]) -> pl.Series:
    old, new = (
        pl.Series(list(by_text), dtype=pl.String),
        pl.Series([*by_text.values()], dtype=dtype),
    )
    return texts.replace_strict(old, new, default=None, return_dtype=dtype)
