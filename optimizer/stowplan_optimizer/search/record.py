"""A struct of arrays and numbers that a kernel receives as one pointer.

numba passes a tuple of arrays by value, seven words for each, and a `structref` needs reference counting. With a
hundred fields, either costs more than the short helpers that they are passed to.
"""

import functools
import hashlib
import typing
from typing import Annotated, Any

import numpy as np
from llvmlite import ir
from numba import extending, from_dtype, types
from numba.core import imputils
from numba.core.typing import templates
from numpy.typing import NDArray

from stowplan_optimizer import jit

jit.shapes_kernels(__name__)

Ints = Annotated[NDArray[np.int32], np.int32, 1]
IntTable = Annotated[NDArray[np.int32], np.int32, 2]
Floats = Annotated[NDArray[np.float64], np.float64, 1]
FloatTable = Annotated[NDArray[np.float64], np.float64, 2]
Bools = Annotated[NDArray[np.bool_], np.bool_, 1]
BoolTable = Annotated[NDArray[np.bool_], np.bool_, 2]

_SLOT = 3  # words for each field: a number, or an array's address and shape
_WORD = ir.IntType(64)


class KernelRecord:
    """The base class of such structs. Annotate fields as `int`, `float`, `bool` or one of the array types above.

    Numbers start at 0. Python may replace an array between calls. Kernels may change numbers and the arrays' contents.
    """

    def __init__(self) -> None:
        fields, numba_type = _layout(typing.cast(type, type(self)))
        words = np.zeros(len(fields) * _SLOT, np.int64)
        vars(self).update(_fields=fields, _words=words, _reals=words.view(np.float64))
        vars(self).update(_address=words.ctypes.data, _numba_type_=numba_type)

    if not typing.TYPE_CHECKING:

        def __getattr__(self, name):
            if name not in self._fields or isinstance(self._fields[name][1], tuple):
                raise AttributeError(name)
            slot, kind = self._fields[name]
            return kind((self._reals if kind is float else self._words)[slot])

        def __setattr__(self, name, value):
            slot, kind = self._fields[name]
            if not isinstance(kind, tuple):
                (self._reals if kind is float else self._words)[slot] = value
                return
            array = vars(self)[name] = np.ascontiguousarray(value, kind[0])
            assert array.ndim == kind[1], name
            self._words[slot : slot + 1 + array.ndim] = array.__array_interface__["data"][0], *array.shape

    def share(self, other: "KernelRecord") -> None:
        """Take over every field of a record of a base class. Arrays are shared, not copied."""
        mine, theirs = vars(self), vars(other)
        mine["_words"][: len(theirs["_words"])] = theirs["_words"]
        mine.update({name: array for name, array in theirs.items() if name in theirs["_fields"]})


class _RecordType(types.Type):  # type: ignore[misc]
    def __init__(self, name: str, fields: dict[str, tuple[int, Any]]) -> None:
        self.fields = fields
        super().__init__(f"{name}_{hashlib.sha256(repr(fields).encode()).hexdigest()[:12]}")

    def type_of(self, name: str) -> Any:
        kind = self.fields[name][1]
        if isinstance(kind, tuple):
            return types.Array(from_dtype(np.dtype(kind[0])), kind[1], "C")
        return {int: types.int64, float: types.float64, bool: types.boolean}[kind]


@functools.cache
def _layout(record: type) -> tuple[dict[str, tuple[int, Any]], _RecordType]:
    hints = typing.get_type_hints(record, include_extras=True)
    fields = {name: (k * _SLOT, getattr(hint, "__metadata__", hint)) for k, (name, hint) in enumerate(hints.items())}
    return fields, _RecordType(record.__name__, fields)


class _Attributes(templates.AttributeTemplate):  # type: ignore[misc]
    key = _RecordType

    def generic_resolve(self, record: _RecordType, name: str) -> Any:
        return record.type_of(name) if name in record.fields else None


def _word(builder: Any, address: Any, slot: int, kind: Any = _WORD) -> Any:
    return builder.bitcast(builder.gep(address, [_WORD(slot * 8)]), kind.as_pointer())


def _get(context: Any, builder: Any, record: _RecordType, address: Any, name: str) -> Any:
    slot, field = record.fields[name][0], record.type_of(name)
    if field == types.boolean:
        return builder.trunc(builder.load(_word(builder, address, slot)), ir.IntType(1))
    if not isinstance(field, types.Array):
        return builder.load(_word(builder, address, slot, context.get_value_type(field)))
    element = context.get_data_type(field.dtype)
    data = builder.load(_word(builder, address, slot, element.as_pointer()))
    shape = [builder.load(_word(builder, address, slot + 1 + axis)) for axis in range(field.ndim)]
    for load in (data, *shape):
        load.set_metadata("invariant.load", builder.module.add_metadata([]))  # so that loops need not reload them
    width = _WORD(context.get_abi_sizeof(element))
    strides = [builder.mul(shape[1], width), width] if field.ndim == 2 else [width]
    array = context.make_array(field)(context, builder)
    context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=width, meminfo=None)
    return array._getvalue()


def _set(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    record, given = signature.args
    value = context.cast(builder, arguments[1], given, record.type_of(name))
    if record.type_of(name) == types.boolean:
        value = builder.zext(value, _WORD)
    builder.store(value, _word(builder, arguments[0], record.fields[name][0], value.type))


def _unbox(_: _RecordType, record: Any, unboxer: Any) -> Any:
    number = unboxer.pyapi.object_getattr_string(record, "_address")
    address = unboxer.pyapi.long_as_voidptr(number)
    unboxer.pyapi.decref(number)
    return extending.NativeValue(address)


extending.register_model(_RecordType)(extending.models.OpaqueModel)
extending.unbox(_RecordType)(_unbox)
templates.infer_getattr(_Attributes)
imputils.lower_getattr_generic(_RecordType)(_get)
imputils.lower_setattr_generic(_RecordType)(_set)
