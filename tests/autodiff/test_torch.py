"""Gradients through a solve, against dense autograd. They are skipped without PyTorch."""

import numpy as np
import pytest
import scipy.sparse as sp
from adjusted import CUT, adjustment, error, gradient

import proxinv_sparse as px
from proxinv_sparse._driver import setups
from proxinv_sparse.autodiff import torch_lstsq

torch = pytest.importorskip("torch")
pytestmark = pytest.mark.filterwarnings("ignore:Sparse (CS.|invariant).*:UserWarning")


def leaf(array):
    return torch.tensor(array, requires_grad=True)


def dense_answer(case, M, d, fitting, x0):
    root, penalty, free = (torch.tensor(one).to(M.dtype) for one in (case.root, case.penalty, case.free))
    start, x0 = (
        torch.tensor(one)[:, None]
        for one in (fitting + case.free @ (case.free.conj().T @ (x0 - fitting)), x0)
    )
    A, data = (
        torch.vstack([root @ M, penalty]),
        torch.vstack([root @ d, (penalty @ x0).expand(-1, d.shape[1])]),
    )
    return start + free @ torch.linalg.pinv(A @ free, rtol=CUT) @ (data - A @ start)


@pytest.mark.parametrize("weights", ["none", "vector", "matrix"])
@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize("penalised", [False, True])
def test_against_dense_autograd(weights, constrained, penalised):
    for seed in range(12):
        case = adjustment(seed, weights, constrained, penalised)
        (m, n), places = case.M.shape, np.nonzero(case.M)
        d, fitting, x0 = case.normal(m, 2) * abs(case.M).max(), case.normal(n), case.normal(n)
        aim = torch.tensor(case.normal(n, 2))
        options = (
            case.options | {"x0": x0} | ({"targets": case.rows * (case.C @ fitting)} if constrained else {})
        )
        values, data, dense, dense_data = map(leaf, (case.M[places], d, case.M, d))
        x = torch_lstsq(torch.sparse_coo_tensor(np.array(places), values, (m, n)), data, **options)
        for answer in x, dense_answer(case, dense, dense_data, fitting, x0):
            ((answer - aim).abs() ** 2).sum().backward()
        assert error(values.grad.numpy(), dense.grad.numpy()[places]) < 1e-6
        assert error(data.grad.numpy(), dense_data.grad.numpy()) < 1e-6


@pytest.mark.parametrize("layout", ["strided", "sparse_coo", "sparse_csr"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_layouts_and_types(layout, dtype):
    G = gradient(3).toarray().astype(dtype)
    dense, d = leaf(G), torch.tensor(np.arange(12, dtype=dtype) ** 2)
    M = torch.tensor(G) if layout == "strided" else torch.tensor(G).to_sparse(layout=getattr(torch, layout))
    x = torch_lstsq(M.requires_grad_(), d)
    assert x.dtype == d.dtype and x.shape == (9,)
    # This loss has a gradient with no part in the null space.
    for answer in x, torch.linalg.pinv(dense, rtol=1e-5) @ d:
        (answer**2).sum().backward()
    stored = (G != 0) | (layout == "strided")
    assert error(M.grad.to_dense().numpy(), dense.grad.numpy() * stored) < 1e-4


def test_backward_reuses_the_set_up_and_ignores_later_changes(monkeypatch):
    factors_made, draft = [], setups.Draft
    monkeypatch.setattr(setups, "Draft", lambda *given: factors_made.append(1) or draft(*given))
    G, g = gradient(6), np.arange(36.0) ** 2
    P, d = px.pinv(G, inner="direct"), leaf(np.arange(60.0))
    x, made = torch_lstsq(P, d), len(factors_made)
    P.update(3 * G)
    x.backward(torch.tensor(g))
    assert error(d.grad.numpy(), np.linalg.pinv(G.toarray()).T @ g) < 1e-8
    assert len(factors_made) == made > 0


def test_values_may_change_before_the_backward_pass():
    G, gradients = gradient(4).toarray(), []
    for change in 1.0, 5.0:
        M, d = leaf(G), torch.arange(24.0, dtype=torch.float64) ** 2
        x = torch_lstsq(M, d)
        with torch.no_grad():
            M *= change
            d *= change
        x[0].backward()
        gradients.append(M.grad.numpy())
    assert np.array_equal(*gradients)


def test_nothing_dense_is_formed():
    size = 200_000  # a dense gradient would take 320 GB
    values, places = leaf(np.linspace(1, 2, size)), np.tile(np.arange(size), (2, 1))
    M = torch.sparse_coo_tensor(places, values, (size, size))
    torch_lstsq(M, torch.ones(size, dtype=torch.float64)).sum().backward()
    assert error(values.grad.numpy(), -(values.detach().numpy() ** -2)) < 1e-8


@pytest.mark.parametrize(
    ("options", "words"),
    [({"noise": 0.1}, "noise"), ({"damp": "gcv"}, "gcv"), ({"mass": sp.eye_array(3)}, "mass")],
)
def test_options_without_a_gradient_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        torch_lstsq(torch.eye(3), torch.ones(3), **options)


def test_a_gradient_for_an_option_is_not_silently_dropped():
    with pytest.raises(ValueError, match="weights requires a gradient"):
        torch_lstsq(torch.eye(3), torch.ones(3), weights=leaf(np.ones(3)))


def test_a_shortfall_raises():
    with pytest.raises(px.ConvergenceError):
        torch_lstsq(gradient(30), torch.arange(1740.0), inner="cg", maxiter=2)
