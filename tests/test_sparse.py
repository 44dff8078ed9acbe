"""The sparse factorization of a crowd's stage, against dense linear algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from sweepjax._contact import assembly, blocks, krylov, ldl, sparse


def contacts_and_matrix(rng, n, first, second, bending):
    """Random contacts between these points, and their dense Σ k·nnᵀ and Σ β·ttᵀ."""
    angles, acting = rng.uniform(0, 7, first.size), rng.random(first.size) < 0.8
    stiffness = acting * 10 ** rng.uniform(-2, 6, first.size)
    bending = rng.uniform(0, bending, first.size)

    def rows(angles):
        table, unit = np.zeros((first.size, n)), np.transpose([np.cos(angles), np.sin(angles)])
        for ends, sign in (first, 1), (second, -1):
            for row, point in enumerate(ends):
                table[row, 2 * point : 2 * point + 2] = sign * unit[row]
        return table

    normals, tangents = rows(angles), rows(angles + np.pi / 2)
    ends = first.astype(np.int32), second.astype(np.int32)
    table = sparse.Contacts(*ends, np.cos(angles), np.sin(angles), bending, stiffness)
    return table, normals.T * stiffness @ normals, tangents.T * acting * bending @ tangents


@given(
    seed=st.integers(0, 2**32 - 1),
    n=st.integers(4, 90),
    share=st.sampled_from([0.0, 0.1, 1.0]),
    bending=st.sampled_from([0.01, 3.0]),
    others=st.integers(0, 3),
    scaled=st.booleans(),
    exact=st.booleans(),
)
def test_a_stage_is_solved_with_its_curvature_or_if_indefinite_without(
    seed, n, share, bending, others, scaled, exact
):
    rng, points, odd = np.random.default_rng(seed), n // 2, n % 2
    pairs = np.argwhere(np.triu(rng.random((points, points)) < share, 1))
    touching, stiff, bent = zip(
        contacts_and_matrix(rng, n, *pairs.T, bending),
        contacts_and_matrix(rng, n, np.arange(points), np.zeros(0, int), bending),
        strict=True,
    )
    normals = rng.normal(size=(others, n)) * (rng.random((others, n)) < rng.random())
    half = rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.05) * bending * bool(others)
    rest = sparse.Others(normals, 10 ** rng.uniform(0, 6, others), half + half.T)
    scale = rng.choice([0, 0.5, 2], n) if scaled else np.ones(n)
    flat = np.eye(n) + np.outer(scale, scale) * (sum(stiff) + normals.T * rest.stiffness @ normals)
    curved = flat + np.outer(scale, scale) * (rest.hessian - sum(bent))
    eigenvalues = np.linalg.eigvalsh(curved)
    assume(np.abs(eigenvalues).min() > 1e-2)
    force, places = rng.normal(size=n), ldl.minimum_degree(points + odd, pairs.astype("u4", "C"))
    scale = np.pad(scale, (0, odd)).reshape(-1, 2) if scaled else None
    dx = assembly.solve(exact, places, list(touching), rest, scale, np.pad(force, (0, odd)))
    expected = np.linalg.solve(curved if exact or eigenvalues[0] > 0 else flat, force)
    assert dx[:n] == pytest.approx(expected, abs=1e-5 * np.abs(expected).max())


@pytest.mark.parametrize("host", [True, False], ids=["factored", "by MINRES, as off the CPU"])
def test_a_ring_of_contacts_is_solved_as_its_dense_system_is(host):
    rng, n, first = np.random.default_rng(0), 16, np.arange(8, dtype=np.int32)
    second, angles, bending = np.roll(first, 1), rng.uniform(0, 7, 8), rng.uniform(0, 0.1, 8)
    cos, sin, ends = np.cos(angles), np.sin(angles), np.eye(8) - np.eye(8)[second]
    normals, tangents = (
        (ends[:, :, None] * np.transpose(unit)[:, None]).reshape(8, n)
        for unit in ([cos, sin], [-sin, cos])
    )
    weights, slack, rhs = rng.random(8), 10 ** rng.uniform(-4, 0, 8), rng.normal(size=n + 8)
    rows, curved = weights[:, None] * normals, np.eye(n) - tangents.T * bending @ tangents
    expected = np.linalg.solve(np.block([[curved, rows.T], [rows, -np.diag(slack)]]), rhs)

    def solved(rhs):
        ring = blocks.Touching(jnp.zeros(8), jnp.ones(8), 8, first, second, cos, sin, bending)
        joined = blocks.Joined([ring], None, n, jnp.arange(8, dtype=np.uint32))
        free = krylov.MatrixFree(joined.curve, joined.spread, joined.gather, None, None, None)
        solve = joined.solve if host else krylov.solve_by_minres
        return solve(free, None, jnp.asarray(weights), slack, rhs, True)

    assert np.asarray(jax.jit(solved)(rhs)) == pytest.approx(expected, rel=1e-7)


@given(st.integers(0, 2**32 - 1), st.integers(2, 200), st.booleans())
def test_a_tree_is_factored_without_fill(seed, count, star):
    rng = np.random.default_rng(seed)
    later = np.arange(1, count)
    ends = rng.permutation(count)[
        np.column_stack([later, rng.integers(1 if star else later, size=count - 1)])
    ]
    places = ldl.minimum_degree(count, ends := ends.astype(np.uint32))
    assert sorted(places) == list(range(count))
    own, shared = np.tile([1e3, 0, 0, 1e3], (count, 1)), rng.random((count - 1, 4))
    assert ldl.factor(places, own, ends, shared)[1].size == count - 1
