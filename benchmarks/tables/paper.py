"""The paper's regressions: its own tables, and where the time goes."""

from collections.abc import Iterable

from benchmarks.paper import PRINTED
from benchmarks.tables.cells import block, markdown, number, results, table


@table
def profile() -> Iterable[list]:
    parts = ["value_pass", "trajectory", "noise", "sampling", "setup", "warmup", "checks", "call"]
    yield [
        "Problem", "Value pass", "Trajectory", "Random numbers", "All sampling", "Set-up",
        "Warm-up", "Checks", "Whole call", "Of the best",
    ]  # fmt: skip
    for name, record in results("profile").items():
        seconds, draws = record["seconds"], record["num_draws"]
        share = record["ess"] / (64 * draws) * seconds["value_pass"] / seconds["call"]
        yield [name, *(f"{1e6 * seconds[part] / draws:,.0f}" for part in parts), f"{share:.0%}"]


def _cells(row: dict, has_errors: bool) -> list[str]:
    texts = [str(row["L"]), f"{row['g']:.3g}", number(1e3 * row["s"]), f"{row['acceptance']:.2f}"]
    for tau in (row["tau"], row["tau_beta"]):
        error = f" ± {tau * row['tau_relative_se']:.1f}" if has_errors else ""
        texts += [f"{tau:.1f}{error}", number(tau * row["g"])]
    return texts


def _one_problem(name: str, rows: dict) -> Iterable[list]:
    yield ["Method", "L", "g", "s", "Acceptance", "τ", "τ×g", "τ<sub>β</sub>", "τ<sub>β</sub>×g"]
    for method, row in rows.items():
        texts = _cells(row, has_errors=True)
        if printed := PRINTED[name].get(method):
            pairs = zip(texts, _cells(printed._asdict(), has_errors=False), strict=True)
            texts = [f"{ours} ({theirs})" for ours, theirs in pairs]
        yield [method, *texts]


@block
def paper() -> str:
    problems = results("paper").items()
    return "\n\n".join(f"### {x}\n\n{markdown(_one_problem(x, rows))}" for x, rows in problems)


@table
def simulation() -> Iterable[list]:
    printed, sets = PRINTED["simulated"], results("simulation")
    yield ["Data set", "Predictor's sd", *printed]
    for seed, record in sorted(sets.items(), key=lambda item: item[1]["predictor_sd"]):
        rates = ("{:.2f} ± {:.3f}".format(*record[method]) for method in printed)
        yield [seed, f"{record['predictor_sd']:.1f}", *rates]
    columns = ([record[method][0] for record in sets.values()] for method in printed)
    yield ["**Range**", "", *(f"**{min(rates):.2f}–{max(rates):.2f}**" for rates in columns)]
    yield ["**Printed**", "", *(f"**{row.acceptance:.2f}**" for row in printed.values())]
