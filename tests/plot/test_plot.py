import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import switchlib as sw
from switchlib.plot._regions import density_grid

TIMES = np.linspace(0, 20, 401)


@pytest.fixture
def ax():
    return Figure().subplots()


def poisson_model(omega):
    return sw.paper.linear(b0=1, b1=1, omega=omega)


def test_importing_changes_no_setting():
    script = (
        "import matplotlib.pyplot as plt; before = dict.copy(plt.rcParams); "
        "import switchlib.plot; assert dict.copy(plt.rcParams) == before"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_style_is_accepted_by_matplotlib():
    with plt.style.context(sw.plot.STYLE):
        assert plt.rcParams["pdf.fonttype"] == 42


def test_exact_law_is_drawn_as_a_density_on_the_lattice(ax):
    assert sw.master.stationary(poisson_model(20)).plot(ax) is ax
    x, density = ax.lines[0].get_data()
    np.testing.assert_allclose(density, 20 * stats.poisson.pmf(np.round(20 * x), 20), rtol=1e-8)
    assert density.sum() / 20 > 0.999


@pytest.mark.parametrize("omega", [3, 2000])
def test_histogram_bars_hold_whole_counts_and_nearly_all_the_mass(ax, omega):
    law = sw.ssa.stationary(sw.paper.linear(omega=omega), events=10**6, rng=1)
    heights, edges, _ = law.plot(ax).patches[0].get_data()
    np.testing.assert_allclose((edges * omega) % 1, 0.5)
    assert len(heights) <= 300
    assert heights @ np.diff(edges) == pytest.approx(1, abs=3e-4)


def test_theory_is_drawn_whole_even_with_narrow_peaks(ax):
    model = sw.paper.linear(lambda_plus=0.1, lambda_minus=0.1, omega=1e5)
    x, density = sw.lna.stationary(model).plot(ax).lines[0].get_data()
    assert np.trapezoid(density, x) == pytest.approx(1, abs=2e-3)
    assert ax.get_ylim()[0] == 0
    assert ax.get_ylim()[1] >= density.max()


def test_diverging_density_does_not_set_the_scale(ax):
    sw.pdmp.stationary(sw.paper.linear(lambda_plus=0.1, lambda_minus=0.1)).plot(ax)
    beta = stats.beta(0.1, 0.1, loc=1 / 3, scale=4 / 3)
    x, density = ax.lines[0].get_data()
    np.testing.assert_allclose(density[1:-1], beta.pdf(x[1:-1]), rtol=1e-4)
    assert beta.pdf(0.4) < ax.get_ylim()[1] < beta.pdf(0.34)


@pytest.mark.parametrize("method", ["master", "pdmp", "lna"])
def test_style_overrides_the_default_look(ax, method):
    getattr(sw, method).stationary(sw.paper.linear()).plot(ax, c="red", lw=3, label="mine")
    [line], labels = ax.get_legend_handles_labels()
    assert (line.get_color(), line.get_linewidth(), labels) == ("red", 3, ["mine"])


def test_shading_covers_the_times_spent_in_environment_one(ax):
    path = sw.ssa.simulate(sw.paper.linear(), TIMES, x0=1, rng=1)
    assert path.plot(ax) is ax
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), path["A"])
    spells = ax.collections[0].get_paths()
    shaded = [any(spell.contains_point((t + 0.01, 0.5)) for spell in spells) for t in TIMES[:-1]]
    np.testing.assert_array_equal(shaded, path.environment[:-1] == 1)
    assert 0 < ax.get_ylim()[0] < path["A"].min()


def test_many_runs_draw_a_few_with_one_label_and_no_shading(ax):
    sw.ssa.simulate(sw.paper.linear(), TIMES, x0=1, runs=20, rng=1).plot(ax)
    assert len(ax.lines) == 5
    assert ax.get_legend_handles_labels()[1] == ["Simulation"]


@pytest.mark.parametrize(("b0", "b1"), [(1, 3), (3, 1), (0, 2)])
def test_arrows_point_at_the_fixed_point_of_their_environment(ax, b0, b1):
    sw.plot.flow(sw.paper.linear(b0=b0, b1=b1), ax)
    arrows = [line for line in ax.lines if line.get_marker() in ("<", ">")]
    assert len(arrows) >= 8
    for arrow in arrows:
        [[phi, row]] = arrow.get_xydata()
        assert arrow.get_marker() == (">" if phi < (b0, b1)[int(row)] else "<")


def test_unstable_fixed_points_are_open_and_modes_are_shaded(ax):
    sw.plot.flow(sw.paper.multistable(**sw.paper.STATED_CONSTANTS), ax)
    hollow = [line.get_xdata()[0] for line in ax.lines if line.get_markerfacecolor() == "white"]
    assert hollow == pytest.approx([0.9, 1.1])
    assert [patch.get_x() for patch in ax.patches] == pytest.approx([0.2, 1.6])


def test_densities_share_one_lattice():
    table = sw.plot.densities(exact=sw.master.stationary(poisson_model(20)))
    assert list(table) == ["x", "exact"]
    np.testing.assert_allclose(table.exact, 20 * stats.poisson.pmf((20 * table.x).round(), 20))
    with pytest.raises(ValueError, match="same omega"):
        sw.plot.densities(**{f"at_{n}": sw.master.stationary(poisson_model(n)) for n in (5, 6)})


def test_save_writes_both_pictures_and_every_table(ax, tmp_path):
    folder = tmp_path / "new" / "folder"
    sw.plot.save(ax.figure, "v1.2", folder, curve={"x": [0.5, 1.5]})
    assert (folder / "v1.2.pdf").read_bytes().startswith(b"%PDF")
    assert (folder / "v1.2.png").read_bytes().startswith(b"\x89PNG")
    assert pd.read_csv(folder / "v1.2_curve.csv").to_dict("list") == {"x": [0.5, 1.5]}


def test_a_saved_figure_is_laid_out_and_is_so_again_after_a_change(tmp_path):
    figure = Figure(layout="constrained")
    engine, ax, edges = figure.get_layout_engine(), figure.subplots(), []
    for label in ("one line", "three\nwhole\nlines"):
        ax.set_ylabel(label)
        sw.plot.save(figure, "figure", tmp_path)
        edges.append(ax.get_position().x0)
        assert ax.yaxis.label.get_window_extent().x0 > 0
    assert edges[0] < edges[1] and figure.get_layout_engine() is engine


def test_save_refuses_a_file_as_its_folder(ax, tmp_path):
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(ValueError, match="output_dir"):
        sw.plot.save(ax.figure, "figure", tmp_path / "notes")
    assert (tmp_path / "notes").read_text() == "mine"


def test_a_huge_population_is_tabulated_on_fewer_rows():
    table = sw.plot.densities(theory=sw.lna.stationary(sw.paper.linear(omega=1e9)))
    assert 90_000 < len(table) <= 100_000
    assert np.trapezoid(table.theory, table.x) == pytest.approx(1, abs=1e-3)


# B is made with every A, so the two are correlated, and both are nearly Gaussian.
PAIR = sw.Model(["-> A + B; 1", "-> B; 1", "A -> ; 1", "B -> ; 1"], omega=60)


def test_the_theory_s_contours_are_the_ellipses_of_a_gaussian(ax):
    sw.lna.stationary(PAIR).plot(ax, species=("B", "A"))
    precision = np.linalg.inv(np.array([[2, 0.5], [0.5, 1]]) / 60)
    for path, mass in zip(ax.collections[0].get_paths(), (0.95, 0.8, 0.5), strict=True):
        offsets = path.vertices - [2, 1]
        squares = np.einsum("ki,ij,kj->k", offsets, precision, offsets)
        assert squares == pytest.approx(stats.chi2.ppf(mass, 2), rel=0.04)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("concentration of B", "concentration of A")


def test_the_shades_of_an_exact_law_hold_their_stated_probability(ax):
    exact = sw.master.stationary(PAIR)
    (image,) = exact.plot(ax).images
    depth, (left, _, bottom, _) = image.get_array().T, image.get_extent()
    counts = np.moveaxis(np.indices(depth.shape), 0, -1) + np.array([left, bottom]) * 60 + 0.5
    held = [exact.pmf(counts)[depth >= level].sum() for level in (1, 2, 3)]
    assert held == pytest.approx([0.95, 0.8, 0.5], abs=0.003)


def test_the_theory_s_picture_matches_the_exact_law_of_mrna_and_protein(two_stage):
    x, y, exact = density_grid(sw.master.stationary(two_stage), ("M", "P"), 150)
    u, v, theory = density_grid(sw.lna.stationary(two_stage, rng=1), ("M", "P"), 150)

    def quadrants(x, y, density):
        mass = density * np.outer(np.diff(x), np.diff(y))
        left, low = (np.clip((c - e[:-1]) / np.diff(e), 0, 1) for c, e in [(8.5, x), (86.5, y)])
        return np.array([left, 1 - left]) @ mass @ np.array([low, 1 - low]).T

    # Independent species would be off by 0.12, and the theory's own error is about 0.01.
    assert quadrants(u, v, theory) == pytest.approx(quadrants(x, y, exact), abs=0.02)


def test_one_species_can_be_chosen_and_a_wrong_choice_is_refused(ax):
    exact = sw.master.stationary(PAIR)
    x, density = exact.plot(ax, species="B").lines[0].get_data()
    assert density == pytest.approx(60 * stats.poisson.pmf(np.round(60 * x), 120), rel=1e-5)
    path = sw.ssa.simulate(PAIR, TIMES, x0=0, rng=1)
    assert (path.plot(ax, species="B").lines[1].get_ydata() == path["B"]).all()
    for species, words in [(("A", "A"), "two different"), (("A", "b"), "Did you mean 'B'")]:
        with pytest.raises(ValueError, match=words):
            exact.plot(ax, species=species)


@pytest.mark.parametrize("solve", [sw.master.stationary, sw.lna.stationary])
def test_a_spike_at_zero_is_named_and_does_not_flatten_the_rest(ax, solve):
    law = solve(sw.paper.linear(b0=0, lambda_plus=0.1, lambda_minus=0.1))
    law.plot(ax)
    upper_peak = law.pdf(np.linspace(1, 2, 151)).max()
    assert upper_peak < ax.get_ylim()[1] < 2 * upper_peak < 150 * law.pmf(0) / 10
    assert f"{law.pmf(0):.2f}" in ax.texts[0].get_text()


def test_a_small_population_keeps_its_zero_in_view(ax):
    sw.master.stationary(poisson_model(0.5)).plot(ax)
    assert ax.get_ylim()[1] > 0.5 * np.exp(-0.5)
    assert not ax.texts


@pytest.mark.parametrize("solver", [sw.master, sw.lna, sw.pdmp])
def test_laws_from_one_method_can_be_told_apart(solver):
    ax = Figure().subplots()
    for rate in (0.5, 2, 5):
        solver.stationary(sw.paper.linear(lambda_plus=rate)).plot(ax)
    lines, labels = ax.get_legend_handles_labels()
    assert len({line.get_color() for line in lines}) == len(set(labels)) == 3

    ax.clear()
    solver.stationary(sw.paper.linear()).plot(ax)
    [line], [label] = ax.get_legend_handles_labels()
    assert (line.get_color(), label) == (lines[0].get_color(), labels[0])


def test_so_can_paths():
    ax = Figure().subplots()
    for seed in (1, 2):
        sw.ssa.simulate(sw.paper.linear(), range(9), x0=1, rng=seed).plot(ax, shade=False)
    lines, labels = ax.get_legend_handles_labels()
    assert len({line.get_color() for line in lines}) == len(set(labels)) == 2


def test_a_path_keeps_the_gid_that_it_is_given():
    path = sw.ssa.simulate(sw.paper.linear(), range(9), x0=1, rng=1)
    [line] = path.plot(Figure().subplots(), gid="mine").lines
    assert line.get_gid() == "mine"
