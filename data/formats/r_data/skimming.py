"""Parse R's usual format while stepping over its vectors, whose values are made only when they are asked for."""

import re
import struct
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from rdata.parser import DEFAULT_ALTREP_MAP, RObject
from rdata.parser._parser import parse_r_object_info
from rdata.parser._xdr import ParserXDR

_INT = struct.Struct(">i")
_LOGICAL, _INTEGER, _REAL, _STRINGS = 10, 13, 14, 16
_WIDTHS = {_LOGICAL: 4, _INTEGER: 4, _REAL: 8}
# A string is its flags, its length or -1, and its bytes. R allows no NUL among those, and flags start with one, so
# a pattern finds where each ends without a step of Python for it.
_STRING = rb"\0..\x09....[^\0]*+"
_RUN = 256
_MANY = re.compile(rb"(?:%b){%d}" % (_STRING, _RUN), re.DOTALL)
_ONE = re.compile(_STRING, re.DOTALL)


class Strings:
    """A character vector, by its place in the file."""

    def __init__(self, data: bytes, start: int, end: int) -> None:
        self._data, self._start, self._end = data, start, end

    def decoded(self, decode: Callable[[RObject], str | None]) -> list[str | None]:
        """Each distinct string is decoded once."""
        records = _ONE.findall(self._data, self._start, self._end)
        texts = {record: decode(self._string(record)) for record in set(records)}
        return [texts[record] for record in records]

    @staticmethod
    def _string(record: bytes) -> RObject:
        flags, length = struct.unpack_from(">ii", record)
        if max(length, 0) != len(record) - 8:
            raise ValueError("a text is not of its stated length")
        return RObject(parse_r_object_info(flags), None if length < 0 else record[8:], None, None)


class Deferred:
    """The result of as.character(), which R stores as the numbers that it is made from."""

    def __init__(self, state: RObject) -> None:
        self._state = state

    def decoded(self, decode: Callable[[RObject], str | None]) -> list[str | None]:
        numbers = self._state.value[0].value
        absent = np.ma.getmaskarray(numbers) | np.isnan(np.ma.getdata(numbers))  # which rdata would spell "nan"
        with warnings.catch_warnings(action="ignore"):
            texts = DEFAULT_ALTREP_MAP[b"deferred_string"](self._state)[1]
        return [None if missing else decode(text) for text, missing in zip(texts, absent, strict=True)]


class _Vector:
    """Stands in for an RObject."""

    tag = referenced_object = None

    def __init__(self, info: Any, make: Callable[[], Any], attributes: RObject | None) -> None:
        self.info, self._make, self.attributes = info, make, attributes

    @cached_property
    def value(self) -> Any:
        return self._make()


class Skimmer(ParserXDR):
    def __init__(self, data: Any, start: int, **options: Any) -> None:
        super().__init__(data, **options)
        self._data = data
        self.file.seek(start)
        self.altrep_constructor_dict = dict(self.altrep_constructor_dict) | {
            b"deferred_string": lambda state: (parse_r_object_info(_STRINGS), Deferred(state))
        }

    def parse_int(self) -> int:
        return _INT.unpack(self.file.read(4))[0]

    def parse_R_object(self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: Any = None) -> Any:
        start = self.file.tell()
        if info_int is not None or (kind := self._data[start + 3]) not in (*_WIDTHS, _STRINGS):
            return super().parse_R_object(reference_list, bytecode_rep_list, info_int)
        info, length = parse_r_object_info(self.parse_int()), self.parse_int()
        end = self._after_strings(start + 8, length) if kind == _STRINGS else start + 8 + length * _WIDTHS[kind]
        if length < 0 or end > len(self._data):
            raise EOFError
        self.file.seek(end)
        references = [] if reference_list is None else reference_list
        attributes = self.parse_R_object(references, bytecode_rep_list) if info.attributes else None
        if kind == _STRINGS:
            return _Vector(info, lambda: Strings(self._data, start + 8, end), attributes)
        return _Vector(info, lambda: self._numbers(kind, start + 4), attributes)

    def _numbers(self, kind: int, start: int) -> Any:
        place = self.file.tell()
        self.file.seek(start)
        whole = self.parse_nullable_bool_array if kind == _LOGICAL else self.parse_nullable_int_array
        values = self.parse_double_array() if kind == _REAL else whole()
        self.file.seek(place)
        return values

    def _after_strings(self, place: int, length: int) -> int:
        """Return the position after a vector of strings.

        The last few are stepped over by their lengths, because what follows the vector need not start with a NUL, as
        the pattern assumes.
        """
        runs = max(length - 1, 0) // _RUN
        for _ in range(runs):
            if not (found := _MANY.match(self._data, place)):
                raise EOFError
            place = found.end()
        for _ in range(length - runs * _RUN):
            place += 8 + max(_INT.unpack_from(self._data, place + 4)[0], 0)
        return place
