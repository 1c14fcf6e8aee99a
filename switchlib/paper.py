"""The four models of Hufton, Lin, Galla and McKane (2016), with the paper's values as defaults.

Each function takes ``omega`` and the model's parameters as keywords. The species is ``A`` and the
environments are ``G0`` and ``G1``. Each returns a `switchlib.Model`, and raises `ValueError` for
an unknown keyword, a value that is not finite, or a negative rate.
"""

from types import MappingProxyType

from switchlib.model import Model

__all__ = ["STATED_CONSTANTS", "dimer", "feedback", "linear", "multistable"]

_BIRTHS = ["G0 -> G0 + A; b0", "G1 -> G1 + A; b1"]
_SWITCHES = ["G0 -> G1; lambda_plus", "G1 -> G0; lambda_minus"]


def _model(reactions: list[str], *, omega: float, **parameters: float) -> Model:
    return Model(reactions, ["G0", "G1"], parameters, omega)


def _constants(*by_environment: tuple[float, ...]) -> dict[str, float]:
    """The parameters ``c1_0`` to ``c4_1``, from the four constants of each environment."""
    constants = {}
    for environment, values in enumerate(by_environment):
        for order, value in enumerate(values, start=1):
            constants[f"c{order}_{environment}"] = value
    return constants


#: Keywords for `multistable` that put its fixed points where the paper's text says they are.
STATED_CONSTANTS = MappingProxyType(
    _constants((0.1152, 0.776, 2.16, 2.4), (0.3168, 1.256, 2.64, 2.4))
)


def linear(**changes: float) -> Model:
    r"""Birth at Ω b_σ and death at d each: Fig. 1 to Fig. 4, and "A gene that switches".

    .. math:: v_\sigma = b_\sigma - d x, \qquad w_\sigma = b_\sigma + d x

    Defaults: ``b0=1/3, b1=5/3, d=1, lambda_plus=1, lambda_minus=1, omega=150``.

    Parameters
    ----------
    **changes
        Other values for ``omega``, or for any of the parameters named above.

    Examples
    --------
    >>> import switchlib as sw
    >>> sw.master.stationary(sw.paper.linear(lambda_plus=10, lambda_minus=10))
    <Distribution by master. A: mean 1, variance 0.0278307>
    """
    reactions = [*_BIRTHS, "A -> ; d", *_SWITCHES]
    model = _model(reactions, omega=150, b0=1 / 3, b1=5 / 3, d=1, lambda_plus=1, lambda_minus=1)
    return model.replace(**changes)


def dimer(**changes: float) -> Model:
    r"""Birth at Ω b_σ and loss in pairs at d n(n − 1)/(2Ω): Fig. 7, and "Nonlinear loss".

    .. math:: v_\sigma = b_\sigma - d x^2, \qquad w_\sigma = b_\sigma + 2 d x^2

    Defaults: ``b0=0.667, b1=4.048, d=2, lambda_plus=1, lambda_minus=1, omega=150``.

    Parameters
    ----------
    **changes
        Other values for ``omega``, or for any of the parameters named above.

    Examples
    --------
    >>> import switchlib as sw
    >>> sw.master.stationary(sw.paper.dimer())
    <Distribution by master. A: mean 1.03209, variance 0.120414>
    """
    reactions = [*_BIRTHS, "2 A -> ; d", *_SWITCHES]
    model = _model(reactions, omega=150, b0=0.667, b1=4.048, d=2, lambda_plus=1, lambda_minus=1)
    return model.replace(**changes)


def feedback(**changes: float) -> Model:
    r"""The linear model with switching that feels x: Fig. 8, and "Feedback on the environment".

    .. math:: \lambda_\pm(x) = \alpha_\pm + \beta_\pm x

    Defaults: ``b0=1/3, b1=5/3, d=1, alpha_plus=0, alpha_minus=0, beta_plus=1, beta_minus=1,
    omega=150``.

    Parameters
    ----------
    **changes
        Other values for ``omega``, or for any of the parameters named above.

    Examples
    --------
    >>> import switchlib as sw
    >>> sw.master.stationary(sw.paper.feedback()).occupancy.round(4)
    array([0.6504, 0.3496])
    """
    switches = ["G0 -> G1; alpha_plus + beta_plus*A", "G1 -> G0; alpha_minus + beta_minus*A"]
    rates = {"alpha_plus": 0, "alpha_minus": 0, "beta_plus": 1, "beta_minus": 1}
    reactions = [*_BIRTHS, "A -> ; d", *switches]
    model = _model(reactions, omega=150, b0=1 / 3, b1=5 / 3, d=1, **rates)
    return model.replace(**changes)


def multistable(**changes: float) -> Model:
    r"""Three fixed points in each environment: Fig. 9, Fig. 10, and "More than one mode".

    .. math:: v_\sigma = c_{1,\sigma} - c_{2,\sigma} x + c_{3,\sigma} x^2/2 - c_{4,\sigma} x^3/6

    Defaults: ``c1_0`` to ``c4_0`` are 0.11, 0.76, 2.14, 2.4 and ``c1_1`` to ``c4_1`` are 0.31,
    1.24, 2.6, 2.4, as the paper prints them; ``lambda_plus=0.2, lambda_minus=0.2, omega=1000``.

    Parameters
    ----------
    **changes
        Other values for ``omega``, or for any of the parameters named above.

    Examples
    --------
    >>> import switchlib as sw
    >>> model = sw.paper.multistable(**sw.paper.STATED_CONSTANTS)
    >>> [round(point.phi, 3) for point in sw.pdmp.fixed_points(model)["G1"]]
    [0.4, 1.1, 1.8]
    """
    reactions = [
        "G0 -> G0 + A; c1_0",
        "G0 + A -> G0; c2_0",
        "G0 + 2 A -> G0 + 3 A; c3_0",
        "G0 + 3 A -> G0 + 2 A; c4_0",
        "G1 -> G1 + A; c1_1",
        "G1 + A -> G1; c2_1",
        "G1 + 2 A -> G1 + 3 A; c3_1",
        "G1 + 3 A -> G1 + 2 A; c4_1",
        *_SWITCHES,
    ]
    printed = _constants((0.11, 0.76, 2.14, 2.4), (0.31, 1.24, 2.6, 2.4))
    model = _model(reactions, omega=1000, **printed, lambda_plus=0.2, lambda_minus=0.2)
    return model.replace(**changes)
