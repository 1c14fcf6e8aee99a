"""Nonlinear models that nobody chose: one for each seed.

They have one or two species in one to three environments. Synthesis may come in bursts and be
regulated, by Hill functions and steps among others; strong activation gives several modes. The
switching rates span five decades, and may depend on a species or bind it.
"""

import warnings

import numpy as np

import switchlib as sw

#: Functions of a concentration {x}, with a threshold {K} and a Hill coefficient {n}.
REGULATION = [
    "1",
    "1",
    "(0.1 + 2*{x}^{n}/({K}^{n} + {x}^{n}))",
    "(0.05 + 3*{x}^{n}/({K}^{n} + {x}^{n}))",
    "(0.1 + 2/(1 + ({x}/{K})^{n}))",
    "(0.5 + step({x} - {K}))",
    "(0.5 + step({K} - {x}))",
    "2*exp(-{x}/{K})",
]
FEEDBACK = ["1"] * 8 + ["{x}", "(0.2 + {x}^2)", *REGULATION[2:]]
FURTHER_LOSS = [None, None, "2 {x} -> ; {k}", "2 {x} -> {x}; {k}", "{x} -> ; {k}*{x}/({K} + {x})"]
COUPLING = [None, None, None, "A + B -> ; {k}", "A -> B; {k}", "A + B -> 2 B; {k}"]
#: The exact law of two species is out of reach beyond this size.
MAX_OMEGA = {1: 1e4, 2: 200}


def random_model(seed, species=None):
    rng = np.random.default_rng(seed)

    def between(low, high):
        return float(f"{np.exp(rng.uniform(np.log(low), np.log(high))):.3g}")

    def filled(forms, x, speed=1.0):
        form = forms[rng.integers(len(forms))]
        values = {"K": between(0.3, 2), "n": rng.choice([1, 2, 4, 8])}
        return form and form.format(x=x, k=f"{speed * between(0.2, 2):.3g}", **values)

    names = "AB"[: species or rng.choice([1, 1, 1, 2])]
    environments = [f"G{i}" for i in range(rng.choice([1, 2, 2, 2, 2, 2, 3]))]
    reactions = []
    for name in names:
        speed, burst = between(0.1, 10), rng.choice([1, 1, 1, 2, 5])
        level = " + ".join(f"{between(0.15, 2)}*{e}" for e in environments)
        if name == "B" and rng.random() < 0.5:
            level = "A"
        regulation = filled(REGULATION, rng.choice(list(names)))
        reactions.append(f"-> {burst} {name}; {speed / burst:.3g}*({level})*{regulation}")
        reactions += [f"{name} -> ; {speed}", filled(FURTHER_LOSS, name, speed)]
    if len(names) == 2:
        reactions.append(filled(COUPLING, "", speed))
    pace = between(0.01, 1000)
    for before, after in zip(environments, np.roll(environments, -1), strict=True):
        rate, name = f"{pace * between(0.3, 3):.3g}", rng.choice(list(names))
        if before != after:
            binds = rng.random() < 0.05
            law = rate if binds else f"{rate}*{filled(FEEDBACK, name)}"
            reactions.append(f"{before}{f' + {name}' * binds} -> {after}; {law}")
    omega = round(between(20, MAX_OMEGA[len(names)]))
    return sw.Model([line for line in reactions if line], environments, omega=omega)


def mode_of(model, seed):
    """A range about one of the modes of one species, or None if there is no choice to make."""
    modes = sw.pdmp.modes(model) if len(model.species) == 1 else []
    if len(modes) < 2:
        return None
    cuts = [0, *np.ravel(modes)[1:-1].reshape(-1, 2).mean(axis=1), np.inf]
    return cuts[seed % len(modes)], cuts[seed % len(modes) + 1]


def distance(law, exact):
    """In total variation, for the species that is furthest off."""
    return max(sw.total_variation(law.marginal(n), exact.marginal(n)) for n in law.species)


def warned(solve, model, **options):
    """The theory's law, and the text of its warning or ""."""
    with warnings.catch_warnings(record=True, action="ignore") as caught:
        warnings.simplefilter("always", sw.lna.AccuracyWarning)
        warnings.simplefilter("error", RuntimeWarning)
        law = solve(model, **options)
    return law, "".join(str(item.message) for item in caught)
