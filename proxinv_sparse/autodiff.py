"""Gradients through a solve, in PyTorch. This needs the ``torch`` extra."""

from functools import cache
from typing import Any, Unpack

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from ._inputs.vocabulary import Options
from ._interface.functions import pinv
from ._interface.gradients import Tape
from ._interface.pseudoinverse import PseudoInverse
from ._runtime.extras import import_extra

__all__ = ["torch_lstsq"]


def torch_lstsq(M: Any, d: Any, **options: Unpack[Options]) -> Any:
    """The x of `lstsq` as a tensor, differentiable in d and in the stored values of M, at constant rank.

    The backward pass uses the set-up of the forward one, and the values that M had then. A solve that falls
    short raises `ConvergenceError` in either pass.

    Parameters
    ----------
    M
        A tensor that is sparse, as COO or CSR, or dense. Or a constant: whatever `pinv` takes, or its result.
    d
        A tensor of shape (m,) or (m, k). All that follow are the options of `lstsq`, and are constants.
    """
    torch = import_extra("torch", "torch", "torch_lstsq")
    for name, value in options.items():
        if isinstance(value, torch.Tensor) and value.requires_grad:
            raise ValueError(f"{name} requires a gradient, but only M and d get one; detach it")
    given = {name: _constant(torch, value) for name, value in options.items()}
    values, places = _stored(torch, M) if isinstance(M, torch.Tensor) else (None, None)
    if values is not None:
        M = sp.coo_array((_array(values), places), shape=tuple(M.shape))
    P, per_solve = (M, given) if isinstance(M, PseudoInverse) else (pinv(M, **given), {})
    return _function(torch).apply(values, torch.as_tensor(d), P._view, per_solve, places)


def _array(tensor: Any) -> ndarray:
    return tensor.numpy(force=True)


def _constant(torch: Any, value: Any) -> Any:
    if not isinstance(value, torch.Tensor):
        return value
    if value.layout == torch.strided:
        return _array(value)
    values, places = _stored(torch, value)
    return sp.coo_array((_array(values), places), shape=tuple(value.shape))


def _stored(torch: Any, M: Any) -> tuple[Any, tuple[ndarray, ...]]:
    """The values, through which gradients flow back to M, and their rows and columns."""
    if M.ndim != 2:
        raise ValueError(f"M must be two-dimensional, but has shape {tuple(M.shape)}")
    if M.layout == torch.strided:  # its zeros have gradients too
        return M.reshape(-1), np.divmod(np.arange(M.numel()), M.shape[1])
    if M.dense_dim():
        raise ValueError("M must be sparse in both dimensions, or in neither")
    if M.layout == torch.sparse_csr:
        rows = np.repeat(np.arange(M.shape[0]), np.diff(_array(M.crow_indices())))
        return M.values(), (rows, _array(M.col_indices()).copy())
    if M.requires_grad and M.layout != torch.sparse_coo:
        raise ValueError(f"PyTorch passes no gradient to the layout {M.layout}; give M as COO or CSR")
    M = M.to_sparse_coo().coalesce()
    return M.values(), tuple(_array(M.indices()).copy())


@cache
def _function(torch: Any) -> Any:
    def like(array: ndarray, dtype: Any, device: Any) -> Any:
        return torch.tensor(array if dtype.is_complex else array.real, dtype=dtype, device=device)

    class LeastSquares(torch.autograd.Function):
        @staticmethod
        def forward(ctx: Any, values: Any, d: Any, view: Any, options: Any, places: Any) -> Any:
            ctx.tape, ctx.places = Tape(view, _array(d), options), places
            ctx.types = [None if one is None else (one.dtype, one.device) for one in (values, d)]
            dtype = d.dtype if values is None else torch.promote_types(values.dtype, d.dtype)
            least = torch.complex64 if ctx.tape.x.dtype.kind == "c" else torch.float32
            is_inexact = dtype.is_floating_point or dtype.is_complex
            return like(
                ctx.tape.x, torch.promote_types(dtype if is_inexact else torch.float64, least), d.device
            )

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(ctx: Any, gradient: Any) -> tuple[Any, ...]:
            found = ctx.tape.gradients(_array(gradient), ctx.places if ctx.needs_input_grad[0] else None)
            wanted = zip(found, ctx.types, ctx.needs_input_grad, strict=False)
            return *(like(one, *kind) if needed else None for one, kind, needed in wanted), None, None, None

    return LeastSquares
