"""Both message rules, against the binary factor graph of Dueck (2009), section 3.3."""

from unittest import mock

import numpy as np
import pytest

import sparseap
from tests import binary_graph, reference
from tests.engine.test_messages import compare
from tests.graphs import from_points

POINTS = 7
MAX_SUM = 0
SUM_PRODUCT = 1
"""The temperatures at which a message is the plain log of a ratio."""


def dense(rng):
    return from_points(rng.normal(size=(POINTS, 2)))


def sparse(rng):
    """The closer half of the pairs, in both directions."""
    similarity = dense(rng)
    return np.where(similarity > np.median(similarity), similarity, -np.inf)


def asymmetric(rng):
    """No edge leaves point 0, though one reaches it. None reaches point 1."""
    similarity = rng.normal(-2, 1, (POINTS, POINTS))
    similarity[rng.uniform(size=similarity.shape) < 0.3] = -np.inf
    np.fill_diagonal(similarity, -np.inf)
    similarity[0] = -np.inf
    similarity[:, 1] = -np.inf
    similarity[1, 0] = -2
    return similarity


@pytest.fixture(params=[dense, sparse, asymmetric])
def problem(request):
    rng = np.random.default_rng(0)
    return request.param(rng), rng.normal(-3, 1, POINTS)


def test_the_factors_allow_the_valid_clusterings_and_no_others():
    allowed = []
    for setting in binary_graph.settings(9):
        chosen = np.reshape(setting, (3, 3))
        rows = all(binary_graph.row_allows(row) for row in chosen)
        columns = all(binary_graph.column_allows(chosen[:, k], k) for k in range(3))
        if rows and columns:
            allowed.append(chosen.argmax(axis=1).tolist())
    choices, _ = reference.clusterings(np.zeros((3, 3)), 0)
    assert sorted(allowed) == sorted(choices.tolist())


def incoming_ratios():
    rng = np.random.default_rng(0)
    return [np.exp(rng.normal(-1, 2, size)) for size in range(2, 7) for _ in range(5)]


@pytest.mark.parametrize(("temperature", "total"), [(MAX_SUM, np.max), (SUM_PRODUCT, np.sum)])
def test_a_row_sends_its_closed_form(temperature, total):
    for ratios in incoming_ratios():
        closed = [1 / total(np.delete(ratios, to)) for to in range(len(ratios))]
        enumerated = binary_graph.row_messages(np.log(ratios), temperature)
        np.testing.assert_allclose(closed, np.exp(enumerated), rtol=1e-12)


def support(ratios, temperature):
    """The weight of some rows of a column when each is free to join, over that when none is."""
    return np.prod(np.maximum(1, ratios) if temperature == MAX_SUM else 1 + ratios)


@pytest.mark.parametrize("temperature", [MAX_SUM, SUM_PRODUCT])
def test_a_column_sends_its_own_point_the_support(temperature):
    for ratios in incoming_ratios():
        for own in range(len(ratios)):
            closed = support(np.delete(ratios, own), temperature)
            enumerated = binary_graph.column_messages(np.log(ratios), own, temperature)
            np.testing.assert_allclose(closed, np.exp(enumerated[own]), rtol=1e-12)


def column_cases(temperature):
    """Ratios of messages from a column to another point, and the two that each depends on.

    Those are the ratio from the column's own point, and the support of the remaining rows.
    """
    cases = []
    for ratios in incoming_ratios():
        enumerated = np.exp(binary_graph.column_messages(np.log(ratios), 0, temperature))
        for to in range(1, len(ratios)):
            others = support(np.delete(ratios, [0, to]), temperature)
            cases.append((enumerated[to], ratios[0], others))
    return np.transpose(cases)


def test_a_max_sum_column_caps_its_ratio_at_one_not_at_zero_as_printed():
    enumerated, own, others = column_cases(MAX_SUM)
    assert (own * others < 1).any()
    assert (own * others > 1).any()
    np.testing.assert_allclose(np.minimum(1, own * others), enumerated, rtol=1e-12)

    printed = np.minimum(0, own * others)
    assert not np.isclose(printed, enumerated).any()


def test_a_sum_product_column_inverts_the_support_unlike_the_printed_form():
    enumerated, own, others = column_cases(SUM_PRODUCT)
    np.testing.assert_allclose(1 / (1 + 1 / (own * others)), enumerated, rtol=1e-12)

    # With no remaining row the support is 1, which is its own inverse.
    printed = 1 / (1 + others / own)
    np.testing.assert_array_equal(np.isclose(printed, enumerated), others == 1)


@pytest.mark.parametrize(
    ("dampings", "blocks"), [([0.5] * 15, 1), ([0.9] * 15, 2), ([0.5] * 5 + [0.9] * 10, 3)]
)
def test_max_sum_messages_are_those_of_the_binary_graph(problem, dampings, blocks):
    with mock.patch.object(reference, "messages", wraps=binary_graph.messages) as expected:
        compare(*problem, dampings, blocks)
    expected.assert_called_once()


@pytest.mark.filterwarnings("ignore::sparseap.SparseapWarning")
@pytest.mark.parametrize(("temperature", "damping"), [(1, 0), (0.3, 0.5), (2, 0.9)])
def test_sum_product_beliefs_are_those_of_the_binary_graph(problem, temperature, damping):
    similarity, preference = problem
    expected = binary_graph.messages(similarity, preference, [damping] * 6, temperature)
    for iteration, (_, a) in enumerate(expected, 1):
        result = sparseap.cluster(
            similarity,
            preference=preference,
            method="sum-product",
            temperature=temperature,
            damping=damping,
            max_iter=iteration,
        )
        assert result.iterations == iteration
        beliefs = binary_graph.probabilities(similarity, preference, a, temperature)
        chosen = beliefs[np.arange(POINTS), result.exemplars[result.labels]]
        np.testing.assert_allclose(result.probabilities, beliefs.diagonal(), rtol=0, atol=1e-6)
        np.testing.assert_allclose(result.confidences, chosen, rtol=0, atol=1e-6)
