"""Expressions that SQLite and PostgreSQL spell differently."""

from typing import Any

from sqlalchemy import JSON, ColumnElement, Double, bindparam
from sqlalchemy.dialects.postgresql import ARRAY
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.compiler import SQLCompiler
from sqlalchemy.sql.functions import FunctionElement


class _OneOf(FunctionElement[bool]):
    inherit_cache = True


def one_of(column: ColumnElement[Any], parameter: str, values: Any = None) -> ColumnElement[bool]:
    """`column IN :parameter`. The list is bound as one value, so it may have any length."""
    array = JSON().with_variant(ARRAY(column.type, dimensions=1), "postgresql")
    return _OneOf(column, bindparam(parameter, values, type_=array))


@compiles(_OneOf)
def _one_of(element: _OneOf, compiler: SQLCompiler, **options: Any) -> str:
    column, values = (compiler.process(clause, **options) for clause in element.clauses)
    if compiler.dialect.name == "sqlite":
        return f"{column} IN (SELECT value FROM json_each({values}))"
    return f"{column} = ANY({values})"


class Clock(FunctionElement[float]):
    """Unix seconds by the database, the one clock that all processes share."""

    type = Double()
    inherit_cache = True


@compiles(Clock)
def _clock(element: Clock, compiler: SQLCompiler, **options: Any) -> str:
    if compiler.dialect.name == "sqlite":
        return "((julianday('now') - 2440587.5) * 86400)"
    return "date_part('epoch', clock_timestamp())"


class JsonRow(FunctionElement[Any]):
    """Its arguments as a JSON array."""

    inherit_cache = True


class JsonRows(FunctionElement[Any]):
    """The aggregate of its argument as a JSON array, or null or an empty one for no rows."""

    inherit_cache = True


@compiles(JsonRow)
def _json_row(element: JsonRow, compiler: SQLCompiler, **options: Any) -> str:
    name = "json_array" if compiler.dialect.name == "sqlite" else "json_build_array"
    return f"{name}({compiler.process(element.clauses, **options)})"


@compiles(JsonRows)
def _json_rows(element: JsonRows, compiler: SQLCompiler, **options: Any) -> str:
    name = "json_group_array" if compiler.dialect.name == "sqlite" else "json_agg"
    return f"{name}({compiler.process(element.clauses, **options)})"
