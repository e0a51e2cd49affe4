"""Tables of random Arrow types, with nulls, nesting and metadata."""

import datetime
import decimal

import numpy as np
import pyarrow as pa

_EPOCH = datetime.datetime(1970, 1, 1)
_TEXTS = ["", "007", "1.5", "naïve ☃", "=1+1", "a longer text, which no view holds inline"]

IN_JSON = [pa.int64(), pa.float64(), pa.bool_(), pa.string()]
IN_DELTA = [*IN_JSON, pa.int8(), pa.int32(), pa.float32(), pa.binary(), pa.date32()]
IN_DELTA += [pa.timestamp("us", "UTC"), pa.decimal128(24, 4)]
IN_LANCE = [*IN_DELTA, pa.uint64(), pa.uint8(), pa.large_string(), pa.large_binary(), pa.binary(4)]
IN_LANCE += [pa.timestamp("ms"), pa.timestamp("us", "Asia/Tokyo"), pa.duration("us")]
IN_LANCE += [pa.time64("us"), pa.float16()]
IN_ARROW = [*IN_LANCE, pa.string_view(), pa.binary_view(), pa.null()]
IN_ARROW += [pa.dictionary(pa.int8(), pa.string())]

WRAPPERS = {
    "list": pa.list_,
    "struct": lambda inner: pa.struct({"a": inner, "b": pa.int64()}),
    "large": pa.large_list,
    "map": lambda inner: pa.map_(pa.string(), inner),
    "fixed": lambda inner: pa.list_(inner, 2),
}


def random_table(rng, n_rows, leaves, wrappers):
    fields = [
        pa.field(f"c{index}", _random_type(rng, leaves, wrappers), metadata={"unit": str(index)})
        for index in range(8)
    ]
    columns = [[_value(rng, field.type) for _ in range(n_rows)] for field in fields]
    return pa.table(columns, schema=pa.schema(fields, {"origin": "a test"}))


def _random_type(rng, leaves, wrappers):
    kind = leaves[rng.integers(len(leaves))]
    for _ in range(rng.integers(3) * (kind != pa.null())):
        kind = WRAPPERS[rng.choice(wrappers)](kind)
    return kind


def _value(rng, kind):
    types = pa.types
    if rng.random() < 0.2 or types.is_null(kind):
        return None
    if types.is_struct(kind):
        return {field.name: _value(rng, field.type) for field in kind}
    if types.is_map(kind):
        return [(key, _value(rng, kind.item_type)) for key in "xyz"[: rng.integers(4)]]
    if kind.num_fields:
        length = getattr(kind, "list_size", rng.integers(4))
        return [_value(rng, kind.value_type) for _ in range(length)]
    if types.is_integer(kind):
        limits = np.iinfo(kind.to_pandas_dtype())
        return int(rng.integers(limits.min, limits.max, dtype=limits.dtype))
    if types.is_floating(kind):
        return kind.to_pandas_dtype()(rng.normal())
    if types.is_boolean(kind):
        return bool(rng.integers(2))
    if types.is_decimal(kind):
        return decimal.Decimal(int(rng.integers(2**62))).scaleb(-4)
    if types.is_temporal(kind):
        return _time(rng, kind)
    text = str(rng.choice(_TEXTS))
    if types.is_fixed_size_binary(kind):
        return rng.bytes(4)
    return text.encode() if "binary" in str(kind) else text


def _time(rng, kind):
    since = datetime.timedelta(milliseconds=int(rng.integers(2**42)))
    if pa.types.is_duration(kind):
        return since
    if pa.types.is_date(kind):
        return (_EPOCH + since).date()
    return (_EPOCH + since).time() if pa.types.is_time(kind) else _EPOCH + since
