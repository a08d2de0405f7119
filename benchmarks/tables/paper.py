"""The paper's tables, with its printed values beside ours."""

from collections.abc import Iterable

from benchmarks.paper import PRINTED
from benchmarks.tables.cells import block, markdown, number, results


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
    return "\n\n".join(f"## {x}\n\n{markdown(_one_problem(x, rows))}" for x, rows in problems)
