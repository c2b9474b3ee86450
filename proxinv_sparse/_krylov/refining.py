"""BiCGStab for a nearly exact preconditioner, which often needs only one of an iteration's two solves."""

import numpy as np

from .bicgstab import BiCGStab

# Plain refinement goes on while each step leaves at most this share of the residual.
_FAST = 1e-3


class Refining(BiCGStab):
    _is_fast = True

    def iterate(self) -> bool:
        if not self._is_fast:
            return super().iterate()
        r, space = self.residual, self.space
        before = space.norms(r)
        self.precondition(r, self.Y)
        self.Y[:, ~self.live] = 0
        self.X += self.Y
        r -= self.operator.apply(self.Y, self.V)
        self._is_fast = bool((space.norms(r) <= _FAST * before)[self.live].all())
        if not self._is_fast:
            np.copyto(self.P, r)
            self.rho = space.products(self.shadow, r)
        return True
