"""Problems with known answers, and the judgement of a result, for the solver's tests."""

import decimal
import warnings
from functools import cache

import numpy as np
import scipy.sparse as sp
from numpy.linalg import norm
from scipy.sparse.linalg import LinearOperator

import proxinv_sparse as px

ROUTES = ["cg", "amg", "direct"]
INNERS = ["auto", *ROUTES]
EPS = np.finfo(float).eps


def normal(rng, shape, dtype=float):
    values = np.random.default_rng(rng).standard_normal((2, *np.atleast_1d(shape)))
    return values[0] + 1j * values[1] if np.dtype(dtype).kind == "c" else values[0]


def orthonormal(rng, size, count, dtype=float):
    return np.linalg.qr(normal(rng, (size, count), dtype)).Q


def with_singular_values(values, shape, dtype=float, seed=0, hermitian=False):
    """A dense matrix. Singular values beyond those given are zero, to rounding."""
    rng = np.random.default_rng(seed)
    left = orthonormal(rng, shape[0], len(values), dtype)
    right = left if hermitian else orthonormal(rng, shape[1], len(values), dtype)
    M = (left * values) @ right.conj().T
    return (M + M.conj().T) / 2 if hermitian else M


def grid_gradient(*sides, seed=None):
    """Differences along the edges of a grid, with weights between 1 and 2 if there is a seed."""
    parts = []
    for axis, side in enumerate(sides):
        before, after = (sp.eye_array(int(np.prod(others))) for others in (sides[:axis], sides[axis + 1 :]))
        differences = sp.eye_array(side - 1, side, k=1) - sp.eye_array(side - 1, side)
        parts.append(sp.kron(sp.kron(before, differences, format="csr"), after, format="csr"))
    G = sp.vstack(parts, format="csr")
    weights = np.ones(G.shape[0]) if seed is None else np.random.default_rng(seed).uniform(1, 2, G.shape[0])
    return sp.csr_array(sp.diags_array(weights) @ G)


def neumann(*sides, seed=None):
    G = grid_gradient(*sides, seed=seed)
    return sp.csr_array(G.T @ G)


def as_operator(M, **products):
    """M behind callbacks. Keywords replace them."""
    return LinearOperator(
        M.shape, **{"matvec": M.dot, "rmatvec": M.conj().T.dot, "dtype": M.dtype} | products
    )


def dense(M):
    return M.toarray() if sp.issparse(M) else np.asarray(M)


def dense_pinv(M):
    """For matrices whose nonzero singular values are far above rounding."""
    return np.linalg.pinv(dense(M), 1e-11)


#: Shape, rank, type and whether it is Hermitian semidefinite.
KINDS = {
    "tall": ((14, 8), 8, float, False),
    "wide": ((8, 14), 8, float, False),
    "square": ((8, 8), 8, float, False),
    "deficient": ((16, 8), 5, float, False),
    "semidefinite": ((8, 8), 6, float, True),
    "complex": ((8, 16), 6, complex, False),
    "complex_semidefinite": ((8, 8), 6, complex, True),
}
SMALLEST = 1.5


@cache
def sample(kind):
    """A matrix with singular values from SMALLEST to 12, data, and its pseudo-inverse, all read-only."""
    shape, rank, dtype, hermitian = KINDS[kind]
    M = with_singular_values([*np.linspace(12, 4, rank - 1), SMALLEST], shape, dtype, 1, hermitian)
    arrays = M, 3 * normal(2, shape[0], dtype), dense_pinv(M)
    for array in arrays:
        array.flags.writeable = False
    return arrays


def real_form(M):
    return np.block([[M.real, -M.imag], [M.imag, M.real]])


def _eliminate(A, B):
    """A⁻¹B for a positive definite A, in whatever arithmetic the entries have."""
    table, size = np.hstack([A, B]), len(A)
    for i in range(size):
        table[i, i:] = table[i, i:] / table[i, i]
        others = np.arange(size) != i
        table[others, i:] -= np.outer(table[others, i], table[i, i:])
    return table[:, size:]


def precise_solution(M, d, rank=None, x0=None, number=decimal.Decimal):
    """The solution nearest x0 for the `rank` largest singular values of M as stored, rounded once.

    It is worked out to 150 digits, or exactly if `number` is Fraction and the rank is full.
    """
    M, rank = dense(M), min(M.shape) if rank is None else rank
    D = d.reshape(len(d), -1)
    X0 = np.zeros((M.shape[1], D.shape[1])) if x0 is None else x0.reshape(len(x0), -1)
    if np.result_type(M, D, X0).kind == "c":
        D, X0 = (np.vstack([block.real, block.imag]) for block in (D, X0))
        real, imag = np.split(precise_solution(real_form(M), D, 2 * rank, X0, number), 2)
        return (real + 1j * imag).reshape(-1, *d.shape[1:])
    converted = np.frompyfunc(lambda value: number(float(value)), 1, 1)
    with decimal.localcontext(prec=150):
        A, D, X0 = converted(M), converted(D), converted(X0)
        R = D - A @ X0
        if rank == M.shape[1]:
            X = _eliminate(A.T @ A, A.T @ R)
        elif rank == M.shape[0]:
            X = A.T @ _eliminate(A @ A.T, R)
        else:  # subspace iteration takes the rounding out of the singular vectors
            V, gram = converted(np.linalg.svd(M / abs(M).max()).Vh[:rank].T), A.T @ A
            V = gram @ (gram @ V)
            image = A @ V
            X = V @ _eliminate(image.T @ image, image.T @ R)
        return (X0 + X).astype(float).reshape(-1, *d.shape[1:])


def relative_error(x, answer):
    """For each column, in any units."""
    assert x.shape == answer.shape
    unit = abs(answer).max(axis=0)
    return norm((x - answer) / unit, axis=0) / norm(answer / unit, axis=0)


def assert_close(x, answer, rtol=1e-8):
    assert np.max(relative_error(x, answer)) <= rtol


def assert_honest(result, answer, rtol=1e-8, uncertainty=EPS):
    """The promise: the estimate is not below the error, and `converged` means that it is within rtol."""
    error = relative_error(result.x, answer) - uncertainty
    assert np.all(error <= result.error_estimate), f"the true error is {error}\n{result}"
    assert result.converged == (result.status is px.Status.CONVERGED)
    assert result.converged == np.all(result.error_estimate <= rtol), result


def assert_solved(result, answer, rtol=1e-8, uncertainty=1e-13):
    """The default uncertainty is that of a dense solve of a well-conditioned problem."""
    assert result.converged, result
    assert_honest(result, answer, rtol, uncertainty)


def attempt(M, d, **options):
    """`lstsq` where it may fall short, which it must then warn of exactly once."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = px.lstsq(M, d, **options)
    assert [warning.category for warning in caught] == [px.ConvergenceWarning] * (not result.converged), [
        f"{warning.filename}:{warning.lineno}: {warning.message}" for warning in caught
    ]
    return result


#: Of rank 3, and exact in every number type.
WHOLE_NUMBERS = np.array(
    [[1.0, 0, 2, 3], [0, 3, 0, 3], [4, 0, 0, 4], [0, 0, 0, 0], [1, 1, 1, 3], [0, 2, 5, 7]]
)


def _stored_as(A, values, indices, starts):
    """Set by hand, because the constructor would tidy them."""
    B = sp.csr_array(A.shape)
    B.data, B.indices, B.indptr = values, indices, starts
    return B


def _unsorted(A):
    order = np.lexsort((-A.indices, A.tocoo().row))
    return _stored_as(A, A.data[order], A.indices[order], A.indptr.copy())


def _with_stored_zeros(A):
    B = sp.csr_array(np.ones(A.shape))
    B.data = A.toarray().ravel()
    return B


def _with_duplicates(A):
    parts = np.outer(A.data, [3, -2]).ravel()
    return _stored_as(A, parts, A.indices.repeat(2), 2 * A.indptr)


#: Other ways to store a CSR matrix of whole numbers.
UNTIDY = {
    "64-bit": lambda A: _stored_as(A, A.data.copy(), A.indices.astype("i8"), A.indptr.astype("i8")),
    "unsigned": lambda A: _stored_as(A, A.data.copy(), A.indices.astype("i4"), A.indptr.astype("u8")),
    "unsorted": _unsorted,
    "duplicates": _with_duplicates,
    "duplicate triplets": lambda A: _with_duplicates(A).tocoo(),
    "stored zeros": _with_stored_zeros,
    "spare room": lambda A: _stored_as(A, np.r_[A.data, np.nan], np.r_[A.indices, -1], A.indptr.copy()),
    "strided": lambda A: _stored_as(A, *(part.repeat(2)[::2] for part in (A.data, A.indices, A.indptr))),
    "read-only": lambda A: _stored_as(
        A, *(np.broadcast_to(part, part.shape) for part in (A.data, A.indices, A.indptr))
    ),
}


def curl_curl(side, contrast=1.0):
    """On the edges of a cubic grid, with a soft core. Also the gradient, which spans the null space."""
    steps, nodes, cells = grid_gradient(side), sp.eye_array(side), sp.eye_array(side - 1)

    def along(*factors):
        return sp.kron(sp.kron(factors[0], factors[1]), factors[2])

    curl = sp.block_array(
        [
            [None, -along(nodes, cells, steps), along(nodes, steps, cells)],
            [along(cells, nodes, steps), None, -along(steps, nodes, cells)],
            [-along(cells, steps, nodes), along(steps, cells, nodes), None],
        ],
        format="csr",
    )
    core = abs(np.linspace(-3, 3, curl.shape[0]) % 2 - 1) < 0.4
    return sp.csr_array(curl.T @ sp.diags_array(np.where(core, 1 / contrast, 1.0)) @ curl), grid_gradient(
        *[side] * 3
    )
