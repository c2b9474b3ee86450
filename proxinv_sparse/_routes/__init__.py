"""Ways to take one proximal step: CG, AMG-preconditioned CG and sparse factors. Private."""
