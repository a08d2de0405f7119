"""The paper's regressions: its own tables, and where the time goes."""

from collections.abc import Iterable

from benchmarks.paper import PRINTED
from benchmarks.tables.cells import REGRESSIONS, number, results, table


@table
def profile() -> Iterable[list]:
    parts = ["value_pass", "trajectory", "noise", "sampling", "setup", "warmup", "checks", "call"]
    yield ["Problem", "Value pass", "Trajectory", "Noise", "All sampling", "Set-up", "Warm-up",
           "Checks", "Whole call", "Share of the floor"]  # fmt: skip
    for name in REGRESSIONS:
        record = results("profile")[name]
        seconds, draws = record["seconds"], record["num_draws"]
        share = record["ess"] / (64 * draws) * seconds["value_pass"] / seconds["call"]
        yield [name, *(f"{1e6 * seconds[part] / draws:,.0f}" for part in parts), f"{share:.0%}"]


@table
def gradient() -> Iterable[list]:
    yield ["Problem", "Gradient, µs", "Bare products, µs", "Their GFLOP/s", "Share of their rate"]
    for name in REGRESSIONS:
        own, bare, flops = results("gradient")[name].values()
        yield [name, number(1e6 * own), number(1e6 * bare), number(flops), f"{bare / own:.0%}"]


@table
def paper() -> Iterable[list]:
    yield [
        "Problem and method",
        "L",
        "g",
        "s, ms",
        "Acceptance",
        "τ",
        "τ×g",
        "τ×s, ms",
        "τ_β",
        "τ_β×g",
        "τ_β×s, ms",
    ]
    for name in REGRESSIONS:
        for method, row in results("paper")[name].items():

            def cells(row: dict, errors: bool) -> list[str]:
                texts = [
                    str(row["L"]),
                    f"{row['g']:.3g}",
                    number(1e3 * row["s"]),
                    f"{row['acceptance']:.2f}",
                ]
                texts[3] += f" ± {row['acceptance_se']:.3f}" if errors else ""
                for tau in (row["tau"], row["tau_beta"]):
                    error = f" ± {tau * row['tau_relative_se']:.1f}" if errors else ""
                    texts += [
                        f"{tau:.1f}{error}",
                        number(tau * row["g"]),
                        number(1e3 * tau * row["s"]),
                    ]
                return texts

            texts = cells(row, errors=True)
            if printed := PRINTED[name].get(method):
                texts = [
                    f"{a} ({b})"
                    for a, b in zip(texts, cells(printed._asdict(), False), strict=True)
                ]
            yield [f"{name}, {method}", *texts]
