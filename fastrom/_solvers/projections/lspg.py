"""Manifold LSPG: the point of the manifold that leaves the smallest residual r of each time step.

    z^n = argmin_z |r^n(x_ref + g(z), mu)|

Gauss-Newton solves it. For a steady problem, r is the velocity.

Source: Lee and Carlberg, sections 3.3 (the projection) and 3.4 (the iteration).
"""

from fastrom._solvers.grid import TimeGrid
from fastrom._solvers.schemes import RungeKutta, resolve
from fastrom._solvers.state import OK, Trial
from fastrom._support.batch import Operation
from fastrom._support.errors import InputError
from fastrom._support.jit import bind, kernel, set_scaled

from . import conservation, gauss_newton
from .base import Binding, Evaluated, Projection
from .discrete import Workspace, answer_after_update, evaluate_residual, wants_update
from .inverses import Inverses, newton_update, serves
from .norms import Norms
from .transposed import TransposedProducts, bind_transposed, gradient_by_transpose


class Lspg(Projection):
    """Least-squares Petrov-Galerkin projection, with or without conservation."""

    steps_latent_state = False
    minimises = True

    @staticmethod
    def check(grid: TimeGrid) -> None:
        if isinstance(resolve(grid.scheme), RungeKutta):
            raise InputError(
                f"LSPG needs a linear multistep scheme, not {grid.scheme!r}; choose one such as "
                "'bdf2', or use projection='galerkin'"
            )

    def bind(self, binding: Binding) -> list[Operation]:
        work = Workspace.blank(len(binding.evaluated.tangents), self.metric.diagonal.size)
        if self.constraints.shape[0]:
            return [conservation.bind_step(binding, work, self.constraints)]
        transposed, operations = bind_transposed(binding, work)
        step = bind(
            _gauss_newton_step,
            binding.trial,
            binding.evaluated,
            binding.inverses,
            binding.norms,
            work,
            transposed,
        )
        return [*operations, step]


@kernel
def _gauss_newton_step(
    trial: Trial,
    evaluated: Evaluated,
    inverses: Inverses,
    norms: Norms,
    work: Workspace,
    transposed: TransposedProducts,
) -> None:
    """For each active member, update = -(Psi^T W Psi)^-1 Psi^T W r.

    On a network the Jacobian is always fresh, so the step is `evaluate_residual`,
    `invert_normal_equations` and `newton_update`.
    """
    for member in range(trial.active.size):
        if not trial.active[member]:
            continue
        squared_norm = evaluate_residual(trial, evaluated, norms.metric, work, member)
        if not wants_update(trial, member):
            continue
        request = trial.requests[member]
        answer = trial.answers[member]
        update = trial.update[member]
        set_scaled(1.0, trial.direction[member], work.direction)

        # Only on a linear basis can the Jacobian be from an earlier point.
        is_orthogonalised = False
        if evaluated.is_fresh[member] or not serves(inverses, member, request):
            status, is_orthogonalised = gauss_newton.invert_normal_equations(
                trial, evaluated, inverses, norms, work, member
            )
            if status != OK:
                answer.status = status
                continue
        if not evaluated.is_fresh[member]:
            gradient_by_transpose(request, evaluated, transposed, member, work.projected_residual)

        newton_update(inverses, member, work.projected_residual, update)
        gauss_newton.set_merits(answer, squared_norm, work, update)
        answer.merit_round_off = gauss_newton.merit_round_off(answer, norms.precision)
        if is_orthogonalised:
            gauss_newton.leave_orthogonal_coordinates(work, update)
        answer_after_update(trial, evaluated, norms, work, member)
