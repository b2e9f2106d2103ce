"""Plain values into msgspec types, reporting every mistake where msgspec stops at the first."""

import re
from collections.abc import Iterator
from functools import cache
from typing import Annotated, Any, NamedTuple, TypeVar, cast

import msgspec
from msgspec import inspect

from nfvpermit._common.errors import InputError, limit_text, quoted, suggestion

T = TypeVar("T")
KeyPath = tuple[str | int, ...]

# The upper bounds also keep out NaN and infinity.
NonNegative = Annotated[float, msgspec.Meta(ge=0, le=1e18)]
Positive = Annotated[float, msgspec.Meta(gt=0, le=1e18)]
Finite = Annotated[float, msgspec.Meta(ge=-1e300, le=1e300)]
Text = Annotated[str, msgspec.Meta(min_length=1, max_length=4096)]

_MAX_PROBLEMS = 200
_BAD: Any = object()
_type_info = cache(inspect.type_info)  # the API meets the same few types with each bad request


class Problem(NamedTuple):
    """One mistake in a document, and where it is."""

    path: KeyPath
    message: str

    def describe(self, source: object) -> str:
        """The mistake as `file: vnf[0].cpus: message`."""
        return ": ".join(filter(None, (str(source), format_path(self.path), self.message)))


class Mistakes(list[Problem]):
    """What `salvage` refused, and the list items that it had to leave out."""

    def __init__(self) -> None:
        super().__init__()
        self.left_out: dict[KeyPath, list[int]] = {}  # rising indexes, by the list's path

    def locate(self, later: Problem) -> Problem:
        """A problem that was found in the salvaged value, with the indexes that the file has.

        Its message may name another item of the same list, as in "vnf[0] has CPU 2 too".
        """
        path: KeyPath = ()
        message = later.message
        for key in later.path:
            if isinstance(key, int) and path in self.left_out:
                key = self._index_in_file(path, key)
                message = self._renumber(path, message)
            path = (*path, key)
        return Problem(path, message)

    def _index_in_file(self, path: KeyPath, index: int) -> int:
        for missing in self.left_out[path]:
            index += missing <= index
        return index

    def _renumber(self, path: KeyPath, message: str) -> str:
        item = rf"(?<={re.escape(format_path(path[-1:]))}\[)\d{{1,9}}(?=\])"
        return re.sub(item, lambda index: str(self._index_in_file(path, int(index[0]))), message)


def format_path(path: KeyPath) -> str:
    """A key path as users read it: `chain[0].rate_mbyte_s`."""
    parts = (
        f".{key}" if isinstance(key, str) and re.fullmatch(r"[\w-]+", key) else f"[{quoted(key)}]"
        for key in path
    )
    return "".join(parts).removeprefix(".")


def convert(data: object, into: type[T], source: object, at: KeyPath = ()) -> T:
    """`data` as the type `into`, or an InputError that lists every mistake.

    A struct refuses unknown keys if it sets `forbid_unknown_fields`, and may raise ValueError in
    `__post_init__` for a rule that spans its fields.
    """
    value, problems = salvage(data, into, at)
    if problems:
        raise InputError(*(problem.describe(source) for problem in problems))
    return cast(T, value)


def salvage(data: object, into: type[T], at: KeyPath = ()) -> tuple[T | None, Mistakes]:
    """Like `convert`, but with defaults in place of bad values, so that later checks can run.

    A bad list item is left out, so pass what those checks find through `Mistakes.locate`.
    """
    try:
        return msgspec.convert(data, into), Mistakes()
    except (msgspec.ValidationError, OverflowError, UnicodeEncodeError):  # a lone surrogate
        walk = _Walk()
        value = walk.visit(data, _type_info(cast(Any, into)), at)
        return (None if value is _BAD else value), walk.problems


class _Walk:
    """One pass over a document that msgspec has refused."""

    def __init__(self) -> None:
        self.problems = Mistakes()

    def visit(self, data: Any, kind: inspect.Type, path: KeyPath) -> Any:
        if len(self.problems) >= _MAX_PROBLEMS:
            return _BAD
        if isinstance(kind, inspect.Metadata):
            return self.visit(data, kind.type, path)
        if isinstance(kind, inspect.UnionType):
            fitting = [option for option in kind.types if _has_shape(data, option)]
            if fitting:
                return self.visit(data, _by_tag(data, fitting), path)
        elif _has_shape(data, kind):
            return self._visit_shaped(data, kind, path)
        if isinstance(data, dict) and isinstance(kind, inspect.CollectionType) and path:
            remedy = f"in TOML, write [[{'.'.join(k for k in path if isinstance(k, str))}]]"
            return self._refuse(path, f"a single table must be a list of them; {remedy}")
        return self._refuse(path, f"{quoted(data)} must be {_describe(kind)}{_hint(data)}")

    def _visit_shaped(self, data: Any, kind: inspect.Type, path: KeyPath) -> Any:
        if rule := next(_broken_rules(data, kind), None):
            return self._refuse(path, f"{quoted(data)} {rule}")
        match kind:
            case inspect.StructType():
                return self._visit_struct(data, kind, path)
            case inspect.DictType():
                keys = [self.visit(key, kind.key_type, path) for key in data]
                values = [self.visit(v, kind.value_type, (*path, k)) for k, v in data.items()]
                pairs = dict(zip(keys, values, strict=True))
                return {k: v for k, v in pairs.items() if k is not _BAD and v is not _BAD}
            case inspect.CollectionType():
                items = [self.visit(v, kind.item_type, (*path, i)) for i, v in enumerate(data)]
                if bad := [index for index, item in enumerate(items) if item is _BAD]:
                    self.problems.left_out[path] = bad
                container = tuple if isinstance(kind, inspect.VarTupleType) else list
                return container(item for item in items if item is not _BAD)
            case inspect.TupleType():
                typed = enumerate(zip(data, kind.item_types, strict=True))
                items = [self.visit(item, of, (*path, i)) for i, (item, of) in typed]
                return _BAD if any(item is _BAD for item in items) else tuple(items)
            case inspect.EnumType():
                return kind.cls(data)
            case inspect.IntType():
                return int(data)
            case inspect.FloatType():
                return float(data)
        return data

    def _visit_struct(self, data: dict[Any, Any], kind: inspect.StructType, path: KeyPath) -> Any:
        known_problems = len(self.problems)
        names = [field.encode_name for field in kind.fields]
        if kind.forbid_unknown_fields:
            for key in data:
                if key not in names and key != kind.tag_field:
                    self._refuse((*path, key), f"unknown key; {suggestion(str(key), names)}")
        values, complete = {}, True
        for field in kind.fields:
            place = (*path, field.encode_name)
            value = _BAD
            if field.encode_name in data:
                value = self.visit(data[field.encode_name], field.type, place)
            elif field.required:
                self._refuse(place, f"missing; give {_describe(field.type)}")
            if value is not _BAD:
                values[field.name] = value
            elif field.required:
                complete = False
        try:
            return kind.cls(**values) if complete else _BAD
        except ValueError as error:
            # A rule across fields says nothing useful once one of them was replaced.
            return self._refuse(path, str(error)) if len(self.problems) == known_problems else _BAD

    def _refuse(self, path: KeyPath, message: str) -> Any:
        if len(self.problems) < _MAX_PROBLEMS:
            self.problems.append(Problem(path, message))
        return _BAD


def _by_tag(data: Any, options: list[inspect.Type]) -> inspect.Type:
    """The struct of a tagged union that `data` names; a bad tag is caught as a broken rule."""
    tagged = (o for o in options if isinstance(o, inspect.StructType) and o.tag_field)
    return next((o for o in tagged if data.get(o.tag_field) == o.tag), options[0])


def _has_shape(data: object, kind: inspect.Type) -> bool:
    is_number = isinstance(data, int | float) and not isinstance(data, bool)
    match kind:
        case inspect.Metadata():
            return _has_shape(data, kind.type)
        case inspect.StructType() | inspect.DictType():
            return isinstance(data, dict)
        case inspect.CollectionType() | inspect.TupleType():
            return isinstance(data, list | tuple)
        case inspect.IntType():
            return is_number and (not isinstance(data, float) or data.is_integer())
        case inspect.FloatType():
            return is_number
        case inspect.StrType():
            return isinstance(data, str)
        case inspect.BoolType():
            return isinstance(data, bool)
        case inspect.NoneType():
            return data is None
        case inspect.LiteralType() | inspect.EnumType():
            return any(type(data) is type(choice) for choice in _choices(kind))
    return isinstance(kind, inspect.AnyType)


def _choices(kind: inspect.LiteralType | inspect.EnumType) -> list[Any]:
    if isinstance(kind, inspect.LiteralType):
        return list(kind.values)
    return [member.value for member in kind.cls]


def _broken_rules(data: Any, kind: inspect.Type) -> Iterator[str]:
    match kind:
        case inspect.IntType() | inspect.FloatType():
            if not abs(data) <= 1e308:
                yield "must be a finite number"
            if kind.ge is not None and data < kind.ge:
                yield f"must be {limit_text(kind.ge)} or more"
            if kind.gt is not None and data <= kind.gt:
                yield f"must be more than {limit_text(kind.gt)}"
            if kind.le is not None and data > kind.le:
                yield f"must be at most {limit_text(kind.le)}"
            if kind.lt is not None and data >= kind.lt:
                yield f"must be less than {limit_text(kind.lt)}"
        case inspect.LiteralType() | inspect.EnumType() if data not in _choices(kind):
            yield f"is not known; {suggestion(str(data), map(str, _choices(kind)))}"
        case inspect.StructType(tag_field=str(key)) if data.get(key, kind.tag) != kind.tag:
            yield f"has an unknown {key}; use one such as {kind.tag!r}"
        case inspect.TupleType() if len(data) != len(kind.item_types):
            yield f"must have {len(kind.item_types)} items"
        case inspect.StrType() | inspect.CollectionType() | inspect.DictType():
            unit = "characters" if isinstance(data, str) else "items"
            if kind.min_length is not None and len(data) < kind.min_length:
                yield f"must have {kind.min_length} or more {unit}" if data else "must not be empty"
            if kind.max_length is not None and len(data) > kind.max_length:
                yield f"has {len(data):,} {unit}, and the limit is {kind.max_length:,}"
            pattern = getattr(kind, "pattern", None)
            if pattern and not re.search(pattern, data):
                yield f"must match {pattern}"


def _describe(kind: inspect.Type) -> str:
    match kind:
        case inspect.Metadata():
            return _describe(kind.type)
        case inspect.UnionType():
            options = (o for o in kind.types if not isinstance(o, inspect.NoneType))
            return " or ".join(dict.fromkeys(map(_describe, options)))
        case inspect.LiteralType() | inspect.EnumType():
            return " or ".join(map(repr, _choices(kind)))
        case inspect.StructType() if kind.fields:
            return f"a table with keys such as {kind.fields[0].encode_name!r}"
        case inspect.StructType() | inspect.DictType():
            return "a table of keys and values"
        case inspect.CollectionType() | inspect.TupleType():
            return "a list"
        case inspect.IntType():
            return "a whole number"
        case inspect.FloatType():
            return "a number"
        case inspect.StrType():
            return "text in quotes"
        case inspect.BoolType():
            return "true or false"
    return "a value"


def _hint(data: object) -> str:
    is_quoted_number = isinstance(data, str) and re.fullmatch(r"\s*-?\d+(\.\d+)?\s*", data)
    return "; remove the quotes" if is_quoted_number else ""
