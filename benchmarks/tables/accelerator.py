"""The tables of the accelerator's record."""

from collections.abc import Iterable

from benchmarks.tables.cells import block, number, record, results, table

_TARGETS = "statlog", "ctg", "chess", "simulated", "tall", "hierarchy", "function"
_SAMPLERS = "ours", "nuts", "chees"
_CALLS = "first", "compiled"


def _rows(prefix: str) -> dict[str, dict]:
    rows = results("accelerator").items()
    return {name.removeprefix(prefix): row for name, row in rows if name.startswith(prefix)}


def _speed(row: dict | None, call: str) -> str:
    if row is None:
        return "–"
    if "over_limit" in row:
        return f"over {row['over_limit']} s"
    return number(row[f"{call}_ess_per_second"] / 1000) + "†" * (row.get("worst_z", 0) >= 4.5)


def _speeds(cell: str) -> list[str]:
    rows = _rows(f"fast/{cell}/")
    return [_speed(rows.get(sampler), call) for call in _CALLS for sampler in _SAMPLERS]


_SPEEDS = ["First call: `sample`", "NUTS", "ChEES", "Compiled: `sample`", "NUTS", "ChEES"]


@block
def accelerator_hardware() -> str:
    places = record("accelerator")["environments"].values()
    return " ".join(
        dict.fromkeys(
            f"The figures are from one {x['device']} beside {x['cores']} CPU cores, in float32, "
            f"with JAX {x['versions']['jax']}, NumPyro {x['versions']['numpyro']} and BlackJAX "
            f"{x['versions']['blackjax']}, at commit `{x['commit']}`."
            for x in places
        )
    )


@table
def accelerator_speeds() -> Iterable[list]:
    yield ["Problem", "Chains", *_SPEEDS, "Device's share"]
    cells = [(name, f"{n:,}", f"{name}/{n}") for name in _TARGETS for n in (16, 256, 4096)]
    for name, chains, cell in [*cells, ("10,000 data sets", "4 each", "sets")]:
        if "device_share" in (ours := _rows(f"fast/{cell}/").get("ours", {})):
            yield [name, chains, *_speeds(cell), f"{ours['device_share']:.0%}"]


@table
def accelerator_loops() -> Iterable[list]:
    columns: dict[str, dict[str, str]] = {}
    for target, row in _rows("questions/loops/").items():
        for label, found in row.items():
            if isinstance(found, dict):
                chains, way = label.split(", ")
                column = columns.setdefault(f"{target}, {int(chains):,}", {})
                column[way] = number(found["microseconds"])
    yield ["Way", *columns]
    for way in dict.fromkeys(way for column in columns.values() for way in column):
        yield [way, *(column.get(way, "–") for column in columns.values())]
