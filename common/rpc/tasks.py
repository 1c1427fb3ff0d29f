"""Convert a `Layout` to and from the `Task` message of worker.proto."""

from functools import lru_cache

from sdgmm.common.algebra.extension_field import ExtensionField, finite_field
from sdgmm.common.algebra.fields import ComplexField, Field, FiniteField
from sdgmm.common.algebra.noise import KEY_BYTES
from sdgmm.common.arrays import ceil_div
from sdgmm.common.errors import LimitError, ProtocolError
from sdgmm.common.layout import MAX_FIELDS, MAX_ROWS, Layout
from sdgmm.common.stubs import worker_pb2


def to_task(layout: Layout, key: bytes = b"") -> worker_pb2.Task:
    return worker_pb2.Task(
        fields=map(_field_message, layout.fields),
        rows=layout.rows,
        right_rows=0 if layout.right_rows is None else layout.right_rows,
        columns=layout.columns,
        slab_columns=layout.slab_columns,
        key=key,
    )


def from_task(task: worker_pb2.Task) -> Layout:
    if not (task.fields and task.rows and task.columns and task.slab_columns):
        raise ProtocolError("a task needs at least one field, row, column and slab column")
    if len(task.fields) > MAX_FIELDS:
        raise LimitError(f"the task has {len(task.fields)} fields; the limit is {MAX_FIELDS}")
    if (rows := max(task.rows, task.right_rows)) > MAX_ROWS:
        raise LimitError(f"the share has {rows:,} rows; the limit is {MAX_ROWS:,}")
    if task.key and (len(task.key) != KEY_BYTES or any(field.HasField("complex") for field in task.fields)):
        raise ProtocolError(f"a key has {KEY_BYTES} bytes, and stands only for elements of finite fields")
    right_rows = task.right_rows if task.right_rows > 0 else None
    return Layout(tuple(map(_field, task.fields)), task.rows, right_rows, task.columns, task.slab_columns)


def _big_endian(value: int) -> bytes:
    return value.to_bytes(ceil_div(value.bit_length(), 8))


@lru_cache(maxsize=256)
def _field_message(field: Field) -> worker_pb2.Field:
    if isinstance(field, FiniteField):
        polynomial = _big_endian(field.polynomial if isinstance(field, ExtensionField) else 0)
        finite = worker_pb2.FiniteField(characteristic=_big_endian(field.characteristic), polynomial=polynomial)
        return worker_pb2.Field(finite=finite)
    return worker_pb2.Field(complex=worker_pb2.ComplexField(hermitian=field == ComplexField(hermitian=True)))


def _field(message: worker_pb2.Field) -> Field:
    if message.HasField("complex"):
        return ComplexField(message.complex.hermitian)
    try:
        return finite_field(int.from_bytes(message.finite.characteristic), int.from_bytes(message.finite.polynomial))
    except ValueError as error:
        raise ProtocolError(str(error)) from None
