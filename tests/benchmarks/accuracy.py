"""Whether `lna` warns when it should, and `ssa` knows its error, on models that nobody chose.

Run `python tests/benchmarks/accuracy.py`, which prints the tables of "How far to trust a result" in
about forty minutes. Give a first seed and a number of models to draw others.
"""

import sys
import time
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd

import switchlib as sw

sys.path.append(str(Path(__file__).parents[1] / "agreement"))
from random_models import distance, mode_of, random_model, warned

#: The check's constants were chosen on the seeds below 1,200.
FIRST_SEED, MODELS = 2000, 600
#: Larger models take minutes each, and are left out.
sw.limits.states = 1e6


def seconds(model, within):
    """Of one call, or the shortest of several if they are quick."""
    times = []
    while sum(times) < 0.03:
        start = time.perf_counter()
        warned(sw.lna.stationary, model, within=within, rng=0)
        times.append(time.perf_counter() - start)
    return min(times)


def trial(seed):
    model, row = random_model(seed), {"seed": seed}
    within = mode_of(model, seed)
    try:
        exact = sw.master.stationary(model, within=within)
    except ValueError:
        return None
    with suppress(ValueError):
        law, warning = warned(sw.lna.stationary, model, within=within, rng=0)
        row |= {"lna": distance(law, exact), "warns": bool(warning), "with": seconds(model, within)}
        with patch("switchlib.lna._stationary.checked", lambda request, law, *_: law):
            row["without"] = seconds(model, within)
    with suppress(ValueError):
        law = sw.ssa.stationary(model, within=within, events=1e6, rng=seed).marginal("A")
        row["ssa"] = sw.total_variation(law, exact.marginal("A")) / law.sampling_error
    return row | {"species": len(model.species)}


def report(rows):
    theory, ratios = rows.dropna(subset="lna"), rows["ssa"].dropna()
    print(f"{len(rows)} models, of which {sum(rows['species'] == 2)} have two species.")
    print(f"lna refuses {len(rows) - len(theory)}, and ssa {len(rows) - len(ratios)}.\n")
    bands = pd.cut(theory["lna"], [0, 0.01, 0.02, 0.04, 0.1, 1.001])
    print(pd.crosstab(bands, theory["warns"]), "\n")
    silent = theory["lna"][~theory["warns"].astype(bool)]
    print(f"Furthest in silence {silent.max():.3f} (seed {rows['seed'][silent.idxmax()]})")
    print(f"Closest with a warning {theory['lna'].drop(silent.index).min():.3f}")
    slower = theory["with"].sum() / theory["without"].sum()
    print(f"Time with the check over time without: {slower:.2f}")
    print("For single models, by percentile:")
    print((theory["with"] / theory["without"]).quantile([0.1, 0.5, 0.9]).round(2).to_dict(), "\n")
    print(
        f"ssa's true error over sampling_error: mean {ratios.mean():.2f}, most {ratios.max():.1f}"
    )
    for factor in (1, 2, 3, 5):
        print(f"above {factor}: {np.mean(ratios > factor):.1%}")


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:] or (FIRST_SEED, MODELS))
    report(pd.DataFrame(filter(None, map(trial, range(first, first + count)))))
