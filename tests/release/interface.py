"""Describe the public names, signatures and errors of the polarsqps that is imported."""

import dataclasses
import inspect

import duckdb
import polars as pl

import polarsqps as pq

# The classes that users construct. The constructors of results are private.
CONSTRUCTED = ("Arms", "ByGroup", "Dose", "Fitted", "Function", "Policy")


def parameters(function):
    """Each parameter's name, kind and default."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]


def members(name, kind):
    """The public methods of a class with their parameters, and its attributes with None."""
    found = {}
    if dataclasses.is_dataclass(kind):
        found = {field.name: None for field in dataclasses.fields(kind)}
    for member in dir(kind):
        value = inspect.getattr_static(kind, member)
        found[member] = parameters(value) if inspect.isfunction(value) else None
    return {f"{name}.{member}": found[member] for member in found if not member.startswith("_")}


def signatures():
    found = {}
    for prefix, module in (("pq", pq), ("pq.datasets", pq.datasets)):
        for name in module.__all__:
            value, path = getattr(module, name), f"{prefix}.{name}"
            constructed = name in CONSTRUCTED
            found[path] = parameters(value) if constructed or inspect.isfunction(value) else None
            if inspect.isclass(value) and not issubclass(value, BaseException):
                found |= members(path, value)
    found |= members("DataFrame.qps", type(pl.DataFrame().qps))
    found |= members("LazyFrame.qps", type(pl.LazyFrame().qps))
    found |= members("on_duckdb()", type(pq.on_duckdb(duckdb.connect(), "SELECT 1 AS a")))
    found |= members("on_dask()", inspect.get_annotations(pq.on_dask, eval_str=True)["return"])
    return found


def error_bases():
    classes = [getattr(pq, name) for name in pq.__all__ if name.endswith(("Error", "Warning"))]
    return {kind.__name__: [base.__name__ for base in kind.__mro__[1:]] for kind in classes}
