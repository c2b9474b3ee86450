# PETSc as its users have it: with MUMPS, SuperLU_DIST and hypre, inside DOLFINx. pip adds the rest.
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.13
  - fenics-dolfinx=0.11
  - petsc=3.25=real*
  - petsc4py
  - mpich
  - libblas=*=*openblas
  - pip
