"""The polynomials that stand for a cut rule's regret, against plain binomial sums."""

import itertools

import numpy as np
import pytest
from scipy.stats import binom

import predthresh_jax as pt
from predthresh_jax._maximize.proofs import patches
from predthresh_jax._maximize.proofs.pieces import BlockCell
from predthresh_jax._predictors.blocks import Block, block_chances, exactly
from predthresh_jax._problem.problem import spec_of
from predthresh_jax._rules.rules import CutRule

DESIGNS = {  # the cells' sizes, and the break-even risk
    "tiny": ([3, 9], 0.5),
    "three": ([60, 25, 110], 0.2),
    "rare": ([10**7, 400_000], 0.0001),
    "one empty": ([40, 0, 17], 0.9),
}


def random_block(sizes, break_even):
    """With tables in no order, which are the hardest to follow."""
    random = np.random.default_rng(0)

    def counts(size, shape):
        spread = np.sqrt(size * break_even * (1 - break_even)) + 1
        return (size * break_even + spread * random.normal(size=shape)).clip(0, size + 1)

    edges = [np.unique(counts(size, 4).astype(int)) for size in sizes]
    edges = [each[(each > 0) & (each <= size)] for each, size in zip(edges, sizes, strict=True)]
    needed = [
        counts(size, [1 if other == cell else len(each) + 1 for other, each in enumerate(edges)])
        for cell, size in enumerate(sizes)
    ]
    return Block(np.arange(len(sizes)), tuple(edges), tuple(needed))


def plain_chances(block, sizes, risks):
    """q `[cells, states]`, one entry of a table at a time."""
    classes = [
        np.diff(binom.cdf(np.array([-1, *edges - 1, size])[:, None], size, own), axis=0)
        for edges, size, own in zip(block.edges, sizes, risks, strict=True)
    ]
    treated = np.zeros(risks.shape)
    for cell, table in enumerate(block.needed):
        for entry, needed in np.ndenumerate(table):
            whole, fraction = divmod(needed, 1)
            own = binom(sizes[cell], risks[cell])
            others = np.prod([classes[other][place] for other, place in enumerate(entry) if other != cell], 0)
            treated[cell] += others * (own.sf(whole) + (1 - fraction) * own.pmf(whole))
    return treated


def plain_regret(block, sizes, break_even, risks):
    gain = (risks - break_even) / len(sizes)
    return (gain.clip(0) - gain * plain_chances(block, sizes, risks)).sum(0)


@pytest.mark.parametrize("name", DESIGNS)
def test_chances_of_b(name):
    sizes, break_even = DESIGNS[name]
    block = random_block(sizes, break_even)
    risks = (break_even * np.random.default_rng(1).uniform(0.8, 1.1, (len(sizes), 50))).clip(0, 1)
    assert block_chances(block, np.array(sizes), risks) == pytest.approx(plain_chances(block, sizes, risks), abs=1e-11)


def test_binomial_terms_keep_their_digits_in_both_tails():
    events = np.arange(61)[:, None]
    risks = np.array([0, 0.01, 0.5, 0.97, 1])
    assert exactly(events, 60, risks) == pytest.approx(binom.pmf(events, 60, risks), rel=1e-11, abs=0)


@pytest.mark.parametrize("part", [1e-1, 1e-3])
@pytest.mark.parametrize("name", DESIGNS)
def test_each_patch_is_within_its_error_of_regret(name, part):
    sizes, break_even = DESIGNS[name]
    block = random_block(sizes, break_even)
    spec = spec_of(pt.Problem(range(len(sizes)), 1 - break_even, sample=pt.Stratified(sizes)))
    cells = [BlockCell(spec, block, cell) for cell in range(len(sizes))]
    allowed = part * sum(cell.largest_loss for cell in cells)
    pieces = patches._pieces_within(cells, allowed)
    polynomials = patches._Polynomials(pieces)
    intervals = np.array(list(itertools.product(*(range(len(each.ends) - 1) for each in pieces))))

    places = np.random.default_rng(2).beta(0.3, 0.3, (len(sizes), 40))  # many are near the ends
    found = []
    for coefficients in polynomials.coefficients(intervals):
        values = np.broadcast_to(coefficients[..., None], (*coefficients.shape, places.shape[1]))
        for own in places:
            degree = len(values) - 1
            values = np.einsum("k...s,ks->...s", values, binom.pmf(np.arange(degree + 1)[:, None], degree, own))
        found.append(values)
    low, high = polynomials.frames(intervals).swapaxes(1, 2)[..., None]
    risks = low + (high - low) * places[:, None]
    truth = plain_regret(block, sizes, break_even, risks.reshape(len(sizes), -1)).reshape(len(intervals), -1)
    missed = np.abs(np.array(found) - truth).max(1)
    errors = polynomials.errors(intervals)
    assert (missed <= errors + 1e-14).all()
    assert errors.max() <= 1.5 * allowed


@pytest.mark.parametrize("memory", [1 << 24, 1], ids=["kept", "computed again"])
def test_the_bound_is_just_above_a_fine_grid(memory, monkeypatch):
    monkeypatch.setattr(patches, "_MEMORY", memory)
    sizes = [60, 25]
    block = random_block(sizes, 0.3)
    block = block._replace(needed=tuple(table.round() for table in block.needed))
    problem = pt.Problem([0, 1], 0.7, states=pt.States(increasing=True), sample=pt.Stratified(sizes))
    found = pt.regret_bounds(problem, CutRule(np.array(sizes), [block]))
    risks = np.linspace(0, 1, 401)[np.array(np.triu_indices(401))]
    worst = plain_regret(block, sizes, 0.3, risks).max()
    assert found.proven
    assert worst <= found.upper <= 1.02 * worst
