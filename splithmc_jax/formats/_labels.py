"""Labels in JSON. A label of a type that JSON lacks is tagged, so that it is restored as it was."""

import datetime
import decimal
import uuid
from typing import Any

import numpy as np

_TAG = "$label"
_BY_TEXT: dict[str, Any] = {  # each type, by its name, and how to read its `str`
    "Decimal": decimal.Decimal,
    "UUID": uuid.UUID,
    "complex": complex,
    "time": datetime.time.fromisoformat,
}


def encode_labels(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: encode_labels(item) for key, item in value.items()}
    if isinstance(value, list):
        return [encode_labels(item) for item in value]
    if isinstance(value, tuple):
        return {_TAG: ["tuple", encode_labels(list(value))]}
    if (kind := type(value).__name__) in (*_BY_TEXT, "NAType", "NaTType"):
        return {_TAG: [kind, str(value)]}
    if kind == "Interval":
        return {_TAG: [kind, encode_labels([value.left, value.right]), value.closed]}
    if isinstance(value, bytes):
        return {_TAG: ["bytes", value.hex()]}
    if isinstance(value, np.datetime64 | np.timedelta64):
        return {_TAG: ["numpy", value.dtype.name, int(value.astype(np.int64))]}
    if isinstance(value, datetime.datetime) and hasattr(value, "unit"):
        zone = getattr(value.tzinfo, "key", None)
        return {_TAG: ["timestamp", value.isoformat(), value.unit, zone]}
    if isinstance(value, datetime.date):
        kind = "datetime" if isinstance(value, datetime.datetime) else "date"
        return {_TAG: [kind, value.isoformat()]}
    if isinstance(value, datetime.timedelta):
        return encode_labels(getattr(value, "asm8", None) or np.timedelta64(value))
    if kind == "Period":
        return {_TAG: ["period", str(value), value.freqstr]}
    return value.item() if isinstance(value, np.generic) else value


def decode_labels(value: Any) -> Any:
    if isinstance(value, list):
        return [decode_labels(item) for item in value]
    if not isinstance(value, dict):
        return value
    if _TAG not in value:
        return {key: decode_labels(item) for key, item in value.items()}
    kind, first, *rest = value[_TAG]
    if kind == "tuple":
        return tuple(decode_labels(first))
    if kind == "numpy":
        return np.int64(rest[0]).astype(first)
    if kind in _BY_TEXT:
        return _BY_TEXT[kind](first)
    if kind == "bytes":
        return bytes.fromhex(first)
    if kind in ("date", "datetime") and first != "NaT":
        return getattr(datetime, kind).fromisoformat(first)
    try:
        import pandas
    except ImportError:
        return first
    if kind == "Interval":
        return pandas.Interval(*decode_labels(first), rest[0])
    if first in ("NaT", "<NA>"):
        return pandas.NaT if first == "NaT" else pandas.NA
    if kind == "period":
        return pandas.Period(first, rest[0])
    moment = pandas.Timestamp(first).as_unit(rest[0])
    return moment.tz_convert(rest[1]) if rest[1] else moment
