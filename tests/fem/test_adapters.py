import subprocess
import sys

import fipy
import ngsolve as ng
import numpy as np
import pytest
import scipy.sparse as sp
import skfem
from models import dense_pinv, graded_square, neumann, normal, relative_error
from netgen.geom2d import unit_square
from skfem.models.elasticity import linear_elasticity

import proxinv_sparse as px
from proxinv_sparse.fem import FiPySolver, ngsolve_inverse, rigid_body_modes, skfem_solver

K, B = neumann(13)
LOAD = 1 + normal(K.shape[0])


def test_no_package_is_needed_until_its_adapter_is():
    script = """
import sys
sys.modules.update(skfem=None, fipy=None, ngsolve=None)
from proxinv_sparse.fem import *
from proxinv_sparse import fem
skfem_solver()
for use in lambda: fem.FiPySolver, lambda: ngsolve_inverse(None):
    try:
        use()
    except ImportError as error:
        print(error)
"""
    printed = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout
    assert "[fipy]" in printed and "[ngsolve]" in printed


class TestScikitFem:
    def test_pure_neumann(self):
        solver = skfem_solver(mass=B)
        x = skfem.solve(sp.csr_matrix(K), LOAD, solver=solver)
        assert relative_error(x, dense_pinv(K, B) @ LOAD) < 1e-8
        assert solver.result.imbalance == pytest.approx(np.linalg.norm(LOAD - K @ x) / np.linalg.norm(LOAD))

    @pytest.mark.parametrize("constrain", [skfem.condense, skfem.enforce, skfem.penalize])
    def test_fixed_values(self, constrain):
        basis = graded_square(13)
        system = constrain(sp.csr_matrix(K), LOAD, x=basis.doflocs[0], D=basis.get_dofs())
        assert relative_error(skfem.solve(*system, solver=skfem_solver()), skfem.solve(*system)) < 1e-8

    def test_one_solver_serves_changing_matrices(self):
        solver, M = skfem_solver(inner="amg"), sp.csr_matrix(K + B)
        for values in K + B, K + B, 3 * K + B, 2 * K + 1e-3 * B:
            M.data[:] = values.data
            assert relative_error(skfem.solve(M, LOAD, solver=solver), dense_pinv(values) @ LOAD) < 1e-8
        smaller = K[1:, 1:]
        assert relative_error(solver(smaller, LOAD[1:]), dense_pinv(smaller) @ LOAD[1:]) < 1e-8

    def test_keywords_hold_for_one_call(self):
        solver, ones = skfem_solver(), np.ones(LOAD.size)
        assert skfem.solve(K, LOAD, solver=solver, x0=ones).mean() == pytest.approx(1)
        assert abs(ones @ B @ skfem.solve(K, LOAD, solver=solver, mass=B)) < 1e-10
        assert abs(skfem.solve(K, LOAD, solver=solver).mean()) < 1e-10

    def test_failure_raises(self):
        solver = skfem_solver(inner="cg", maxiter=2)
        with pytest.raises(px.ConvergenceError) as caught:
            skfem.solve(K, LOAD, solver=solver)
        assert caught.value.result is solver.result

    def test_a_wrong_option_is_refused_at_once(self):
        with pytest.raises(TypeError, match="unknown option 'tol'"):
            skfem_solver(tol=1e-6)


class TestFiPy:
    mesh = fipy.Grid2D(dx=np.linspace(0.05, 0.15, 10), dy=0.1, ny=10)
    source = fipy.CellVariable(mesh=mesh, value=1 + normal(100))

    def test_no_flux(self):
        phi, equation = fipy.CellVariable(mesh=self.mesh), fipy.DiffusionTerm() == self.source
        equation.cacheMatrix(), equation.cacheRHSvector()
        with FiPySolver() as solver:
            equation.solve(var=phi, solver=solver)
        assert relative_error(phi.value, dense_pinv(equation.matrix.matrix) @ equation.RHSvector) < 1e-8
        assert solver.convergence.residual == solver.result.residual_norm > 0

    @pytest.mark.parametrize(("options", "level"), [({}, 300), ({"x0": None}, 0)])
    def test_sweeps_keep_the_level(self, options, level):
        phi, volumes = fipy.CellVariable(mesh=self.mesh, value=300.0), self.mesh.cellVolumes
        balanced = self.source - self.source.cellVolumeAverage
        equation = fipy.DiffusionTerm(1 + (phi.faceValue - level) ** 2 / 1e3) == balanced
        solver = FiPySolver(mass=sp.diags_array(volumes), rtol=1e-11, **options)
        residuals = [equation.sweep(var=phi, solver=solver) for _ in range(5)]
        assert residuals[-1] < 1e-6 * residuals[0]
        assert np.average(phi.value, weights=volumes) == pytest.approx(level, abs=1e-8)

    def test_transient_convection_agrees_with_fipys_own_solver(self):
        answers = []
        for solver in FiPySolver(), fipy.LinearLUSolver(tolerance=1e-14):
            phi = fipy.CellVariable(mesh=self.mesh, value=self.source.value)
            phi.constrain(1.0, self.mesh.facesLeft)
            equation = fipy.TransientTerm() + fipy.UpwindConvectionTerm((2.0, 1.0)) == fipy.DiffusionTerm()
            for dt in 0.1, 0.1, 0.2:
                equation.solve(var=phi, dt=dt, solver=solver)
            answers.append(phi.value)
        assert relative_error(*answers) < 3e-8

    @pytest.mark.parametrize("held", [True, False])
    def test_a_start_that_decays_to_zero(self, held):
        phi = fipy.CellVariable(mesh=self.mesh, value=(self.source - self.source.value.mean()).value)
        if held:
            phi.constrain(0.0, self.mesh.facesLeft)
        fipy.DiffusionTerm().solve(var=phi, solver=FiPySolver())
        assert abs(phi.value).max() < 1e-12

    def test_coupled_equations(self):
        u, v = (fipy.CellVariable(mesh=self.mesh) for _ in "uv")
        exchange = fipy.ImplicitSourceTerm(1.0, var=u) - fipy.ImplicitSourceTerm(1.0, var=v)
        equations = (fipy.DiffusionTerm(var=u) - exchange == self.source) & (
            fipy.DiffusionTerm(var=v) + exchange
        )
        equations.cacheMatrix(), equations.cacheRHSvector()
        equations.solve(solver=FiPySolver())
        answer = dense_pinv(equations.matrix.matrix) @ np.asarray(equations.RHSvector)
        assert relative_error(np.r_[u.value, v.value], answer) < 1e-8

    def test_failure_raises_and_leaves_the_variable(self):
        phi = fipy.CellVariable(mesh=self.mesh, value=2.0)
        with pytest.raises(px.ConvergenceError):
            (fipy.DiffusionTerm() == self.source).solve(var=phi, solver=FiPySolver(inner="cg", maxiter=2))
        assert (phi.value == 2).all()


def numbers(vector):
    return vector.FV().NumPy()


def entries(mat):
    """Column by column, from NGSolve's own product."""
    unit, image, columns = mat.CreateRowVector(), mat.CreateColVector(), []
    for row in np.eye(numbers(unit).size):
        numbers(unit)[:] = row
        image.data = mat * unit
        columns.append(numbers(image).copy())
    return np.transpose(columns)


class TestNGSolve:
    mesh = ng.Mesh(unit_square.GenerateMesh(maxh=0.3))

    def system(self, wind=0, form=None, **flags):
        space = ng.H1(self.mesh, order=2, **flags)
        u, v = space.TnT()
        terms = ng.InnerProduct(ng.grad(u), ng.grad(v))
        if flags.get("dim"):
            terms += ng.Trace(ng.grad(u)) * ng.Trace(ng.grad(v))
        stiffness = ng.BilinearForm(
            (terms + wind * ng.grad(u)[0] * v if wind else terms) * ng.dx, **form or {}
        )
        mass = ng.BilinearForm(ng.InnerProduct(u, v) * ng.dx).Assemble()
        load, x = ng.GridFunction(space).vec, ng.GridFunction(space).vec
        numbers(load)[:] = 1 + normal(numbers(load).size)
        return space, stiffness.Assemble(), mass, load, x

    @pytest.mark.parametrize("dirichlet", ["", "left"])
    @pytest.mark.parametrize(
        "flags",
        [
            {},
            {"wind": 2.0},
            {"wind": 1 + 1j, "complex": True},
            {"dim": 2},
            {"form": {"symmetric": True, "symmetric_storage": True}},
            {"dim": 2, "form": {"symmetric": True, "symmetric_storage": True}},
            {"form": {"nonassemble": True}},
        ],
        ids=str,
    )
    def test_agrees_with_dense_algebra_on_the_free_part(self, flags, dirichlet):
        space, stiffness, mass, load, x = self.system(dirichlet=dirichlet, **flags)
        free = np.repeat(list(space.FreeDofs()), flags.get("dim", 1))
        part, expected = np.ix_(free, free), np.zeros((free.size, free.size), numbers(x).dtype)
        expected[part] = dense_pinv(entries(stiffness.mat)[part], entries(mass.mat)[part])
        inverse = ngsolve_inverse(stiffness.mat, space.FreeDofs(), mass=mass.mat)
        for ours, theirs in (inverse, expected), (inverse.T, expected.T):
            x[:] = 5
            x.data = ours * load
            assert relative_error(numbers(x), theirs @ numbers(load)) < 1e-8
            assert not numbers(x)[~free].any()
            x.data += 2 * ours * load
            assert relative_error(numbers(x), 3 * theirs @ numbers(load)) < 1e-8
        assert inverse.result.converged

    def test_fixed_values_and_ngsolves_preconditioner(self):
        space, stiffness, _, load, x = self.system(dirichlet="left|top")
        answers = []
        for inverse in (
            stiffness.mat.Inverse(space.FreeDofs(), inverse="sparsecholesky"),
            ngsolve_inverse(stiffness.mat, space.FreeDofs(), preconditioner=stiffness.mat.CreateSmoother()),
        ):
            x[:] = 1
            x.data += inverse * (load - stiffness.mat * x)
            answers.append(numbers(x).copy())
        assert relative_error(*answers) < 1e-8

    @pytest.mark.parametrize("kind", ["bddc", "multigrid"])
    def test_preconditioners_without_a_transpose(self, kind):
        space, _, _, load, x = self.system(dirichlet="left")
        u, v = space.TnT()
        form = ng.BilinearForm(ng.grad(u) * ng.grad(v) * ng.dx)
        preconditioner = ng.Preconditioner(form, kind)
        inverse = ngsolve_inverse(form.Assemble().mat, space.FreeDofs(), preconditioner=preconditioner)
        x.data = inverse * load
        answer = (form.mat.Inverse(space.FreeDofs(), inverse="sparsecholesky") * load).Evaluate()
        assert relative_error(numbers(x), numbers(answer)) < 1e-8 and inverse.result.inner_iterations < 25

    def test_vectors_and_a_diagonal_mass_as_options(self):
        space, stiffness, _, load, x = self.system()
        constant = ng.GridFunction(space)
        constant.Set(1)
        weights = x.CreateVector()
        numbers(weights)[:] = np.linspace(1, 2, space.ndof)
        options = {"x0": constant.vec, "null_space": [constant.vec], "mass": ng.la.DiagonalMatrix(weights)}
        x.data = ngsolve_inverse(stiffness.mat, **options) * load
        answer = dense_pinv(entries(stiffness.mat), np.diag(numbers(weights))) @ numbers(load)
        assert relative_error(numbers(x), answer + numbers(constant.vec)) < 1e-8

    def test_update_takes_up_a_new_assembly(self):
        space, _, _, load, x = self.system()
        u, v = space.TnT()
        reaction = ng.Parameter(0)
        form = ng.BilinearForm((ng.grad(u) * ng.grad(v) + reaction * u * v) * ng.dx).Assemble()
        inverse = ngsolve_inverse(form.mat, space.FreeDofs())
        for value in 0, 2, 0:
            reaction.Set(value)
            form.Assemble()
            inverse.Update()
            x.data = inverse * load
            assert relative_error(numbers(x), dense_pinv(entries(form.mat)) @ numbers(load)) < 1e-8

    def test_inside_ngsolves_cg_and_task_manager(self):
        space, stiffness, mass, load, x = self.system(dirichlet="left")
        with ng.TaskManager():
            inverse = ngsolve_inverse(stiffness.mat, space.FreeDofs())
            x.data = ng.solvers.CGSolver(stiffness.mat + mass.mat, pre=inverse, tol=1e-10) * load
        free = np.array(list(space.FreeDofs()))
        matrix = entries(stiffness.mat + mass.mat)[np.ix_(free, free)]
        assert relative_error(numbers(x)[free], np.linalg.solve(matrix, numbers(load)[free])) < 1e-7

    def test_failure_raises(self):
        _, stiffness, _, load, x = self.system()
        with pytest.raises(px.ConvergenceError):
            x.data = ngsolve_inverse(stiffness.mat, inner="cg", maxiter=2) * load

    def test_bad_input(self):
        _, stiffness, _, _, _ = self.system()
        with pytest.raises(TypeError, match=r"a\.mat"):
            ngsolve_inverse(stiffness)
        with pytest.raises(ValueError, match="freedofs"):
            ngsolve_inverse(stiffness.mat, ng.H1(self.mesh).FreeDofs())
        with pytest.raises(ValueError, match="mass has shape"):
            ngsolve_inverse(stiffness.mat, mass=np.eye(3))


class TestRigidBodyModes:
    @pytest.mark.parametrize(
        ("mesh", "count"),
        [(skfem.MeshTri.init_circle(2), 3), (skfem.MeshTet().refined(1), 6)],
        ids=["2D", "3D"],
    )
    def test_they_span_the_kernel_of_a_free_body(self, mesh, count):
        basis = skfem.Basis(mesh, skfem.ElementVector(mesh.elem()))
        stiffness, modes = linear_elasticity().assemble(basis), rigid_body_modes(mesh.p.T)
        assert modes.shape == (basis.N, count) and np.allclose(modes.T @ modes, np.eye(count), atol=1e-14)
        assert abs(stiffness @ modes).max() < 1e-14
        assert np.array_equal(rigid_body_modes(mesh.p), modes)
        assert np.array_equal(rigid_body_modes(mesh.p, numbering="blocked"), modes[basis.nodal_dofs.ravel()])
        load = normal(basis.N)
        x = skfem.solve(stiffness, load, solver=skfem_solver(null_space=modes, inner="amg"))
        assert relative_error(x, dense_pinv(stiffness) @ load) < 1e-8

    def test_a_small_body_far_from_the_origin(self):
        points = np.round(1024 * normal(9, 3))
        near, far = rigid_body_modes(points), rigid_body_modes(2.0**-20 * points + 2.0**20)
        assert np.allclose(near @ near.T, far @ far.T, rtol=0, atol=1e-12)

    @pytest.mark.parametrize(
        ("points", "count"), [([[1, 2]], 2), ([[1, 2, 3]], 3), (np.outer(normal(5), [0.1, 0.2, 0.7]) + 3, 5)]
    )
    def test_rotations_that_move_nothing_are_left_out(self, points, count):
        modes = rigid_body_modes(points)
        assert np.allclose(modes.T @ modes, np.eye(count))

    @pytest.mark.parametrize("bad", [np.ones(5), np.ones((5, 4)), np.ones((0, 3)), [[0, np.nan]], [[1j, 0]]])
    def test_bad_coordinates(self, bad):
        with pytest.raises((ValueError, TypeError), match="coordinates"):
            rigid_body_modes(bad)

    def test_bad_numbering(self):
        with pytest.raises(ValueError, match="'interleaved' or 'blocked'"):
            rigid_body_modes(np.eye(3), numbering="block")
