import math
from random import Random

import pytest
from pytest import approx
from scipy import stats
from scipy.integrate import quad

from sizewise.errors import UsageError
from sizewise.model.distributions import Constant, Discrete, Mixture, make_distribution

DENSITIES = {
    "exp:mean=2": stats.expon(scale=2).pdf,
    "uniform:min=0.5,max=3": stats.uniform(0.5, 2.5).pdf,
    "erlang:k=3,mean=2": stats.gamma(3, scale=2 / 3).pdf,
    "hyperexp:p=0.8,mean1=0.5,mean2=3": lambda x: 1.6 * math.exp(-2 * x) + 0.2 / 3 * math.exp(-x / 3),
    "pareto:alpha=1.5,min=0.5,max=3": stats.truncpareto(1.5, 6, scale=0.5).pdf,
    "pareto:alpha=1,min=0.5,max=3": stats.truncpareto(1, 6, scale=0.5).pdf,
    "weibull:shape=1.5,scale=2": stats.weibull_min(1.5, scale=2).pdf,
    "lognormal:mean=2,sigma=0.5": stats.lognorm(0.5, scale=2 * math.exp(-0.125)).pdf,
}
SPECS = [*DENSITIES, "const:size=2", "bimodal:small=1,large=9,p=0.1", "discrete:sizes=0,1,5,weights=1,2,1"]


@pytest.mark.parametrize("spec", DENSITIES)
@pytest.mark.parametrize("n", [0, 1, 2])
def test_moments_are_integrals_of_the_density(spec, n):
    distribution, total = make_distribution(spec), 0.0
    assert distribution.moment(n, 0) == 0
    for low, high in [(0, 0.5), (0.5, 1.2), (1.2, 3), (3, math.inf)]:
        total += quad(lambda x: x**n * DENSITIES[spec](x), low, high, epsabs=1e-7)[0]
        assert distribution.moment(n, high) == approx(total, abs=1e-6)


@pytest.mark.parametrize("spec", SPECS)
def test_samples_follow_the_distribution(spec):
    distribution, rng, count = make_distribution(spec), Random(1), 10_000
    samples = [distribution.sample(rng) for _ in range(count)]
    # The Dvoretzky–Kiefer–Wolfowitz inequality, at a chance of one in a million.
    bound = math.sqrt(math.log(2 / 1e-6) / (2 * count))
    for x in (0, 0.6, 1, 2, 4):
        assert sum(each <= x for each in samples) / count == approx(distribution.moment(0, x), abs=bound)
    deviation = math.sqrt((distribution.moment(2) - distribution.mean**2) / count)
    assert sum(samples) / count == approx(distribution.mean, abs=5 * deviation)


@pytest.mark.parametrize("spec", DENSITIES)
def test_quantiles_invert_the_distribution_function(spec):
    distribution = make_distribution(spec)
    assert [distribution.moment(0, distribution.quantile(p)) for p in (0.01, 0.999)] == approx([0.01, 0.999])


@pytest.mark.parametrize("spec", [*SPECS, "pareto:alpha=1.1,min=1,max=1e6", "weibull:shape=0.3,scale=1"])
def test_cutting_into_atoms_keeps_the_moments(spec):
    distribution = make_distribution(spec)
    atoms = distribution.discretize()
    assert len(atoms.sizes) <= 201
    assert atoms.mean == approx(distribution.mean)
    assert atoms.moment(2) == approx(distribution.moment(2), rel=0.01)


def test_many_atoms_are_cut_down_too():
    atoms = Discrete([float(n) for n in range(5000)]).discretize(50)
    assert len(atoms.sizes) <= 51
    assert atoms.mean == approx(2499.5)


def test_an_atom_has_two_sides():
    halves = Mixture([(0.5, Constant(1.0)), (0.5, Constant(3.0))])
    for distribution in (halves, Discrete([3.0, 1.0])):
        assert (distribution.bracket(0, 1), distribution.bracket(1, 3)) == ((0, 0.5), (0.5, 2))
    assert [Discrete([3.0, 1.0]).quantile(p) for p in (0, 0.5, 0.51, 1)] == [1, 1, 3, 3]


def test_atoms_can_be_written_as_a_spec():
    atoms = Discrete([1e-7, 3.0, 3.0, 1e20])
    read = make_distribution(atoms.spec)
    assert (read.sizes, read.probabilities) == ([1e-7, 3, 1e20], [0.25, 0.5, 0.25])


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("exp:mean=0", "mean takes a time above 0"),
        ("exp", "needs mean="),
        ("uniform:min=2,max=2", "min must be below max"),
        ("bimodal:small=2,large=1,p=0.5", "small must not be above large"),
        ("bimodal:small=1,large=2,p=1.5", "p takes a number from 0 to 1"),
        ("weibull:shape=0.001,scale=1", "shape must be"),
        ("lognormal:mean=1,sigma=50", "sigma must not"),
        ("discrete:sizes=1,2,weights=1", "one number for each size"),
        ("exp:mean=1e300", "too extreme to compute with; change mean"),
    ],
)
def test_impossible_parameters_are_named(spec, message):
    with pytest.raises(UsageError, match=message):
        make_distribution(spec)
