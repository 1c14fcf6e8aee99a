"""Compare the rate equations of every SBML file in a folder with libRoadRunner's.

Run: python tests/benchmarks/biomodels.py FOLDER

Files with events or rate rules are left out. Each of the others is followed to ever later times,
until a path needs more than `MAX_STEPS`, as a stiff model soon does.
"""

import multiprocessing
import sys
import warnings
from collections import Counter
from pathlib import Path

import libsbml
import numpy as np
import roadrunner

import switchlib as sw

TIMES = 10.0 ** np.arange(-6, 3)
MAX_STEPS = 1e6
#: Amounts agree to this share of themselves, or to the second of the largest at any time so far.
RELATIVE, ABSOLUTE = 1e-3, 1e-7
#: The largest counts as at least this, or the peer's own tolerance of 1e-16 would show.
FAINT = 1e-8


def compare(file):
    """The verdict, and its details."""
    document = libsbml.readSBMLFromFile(str(file))
    sbml = document.getModel()
    if not sbml or sbml.getNumEvents() or any(rule.isRate() for rule in sbml.getListOfRules()):
        return "left out", ""
    try:
        with warnings.catch_warnings(action="ignore"):
            found = sw.read_sbml(file)
    except ValueError as error:
        return "refused on reading", str(error)
    if np.isnan(list(found.x0.values())).any():
        return "the start is unknown", ""
    species, reached = found.model.species, 0
    sw.limits.events = MAX_STEPS
    roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
    try:
        peer = roadrunner.RoadRunner(str(file))
        peer.integrator.relative_tolerance, peer.integrator.maximum_num_steps = 1e-10, 10**6
        peer.integrator.absolute_tolerance = 1e-16
        peer.timeCourseSelections, largest = list(species), max(*found.x0.values(), FAINT)
        for time in TIMES:
            expected = np.array(peer.simulate(reached, time, 50))[-1] / found.volume
            path = sw.pdmp.simulate(found.model, [time], x0=found.x0)
            ours = np.array([path[name][0] for name in species])
            largest = max(largest, abs(expected).max())
            if not np.allclose(ours, expected, RELATIVE, ABSOLUTE * largest):
                is_negative = expected.min() < -ABSOLUTE * largest
                return "the peer goes below zero" if is_negative else "DIFFERS", f"at t = {time:g}"
            reached = time
    except RuntimeError as error:
        if not reached:
            return "the peer fails", str(error)
    except ValueError as error:
        if not (reached and "too many steps" in str(error)):
            return "refused by the solver", str(error)
    return "agrees", f"to t = {reached:g}"


if __name__ == "__main__":
    files, tally = sorted(Path(sys.argv[1]).glob("*.xml")), Counter()
    with multiprocessing.Pool(maxtasksperchild=20) as pool:
        for file, (verdict, details) in zip(files, pool.imap(compare, files), strict=True):
            print(f"{file.stem}: {verdict} {details:.200}".replace("\n", " "), flush=True)
            tally[f"{verdict} {details}" if verdict == "agrees" else verdict] += 1
    print(*(f"{count:5} {verdict}" for verdict, count in sorted(tally.items())), sep="\n")
