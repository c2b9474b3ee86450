"""Matrices from applications, in SI units. Each generator takes a rough number of unknowns, from 300 up."""

from .diffusion import finite_volumes, helmholtz, markov_generator
from .electromagnetics import eddy_currents, magnetostatics
from .fits import fixed_effects, redundant_kkt, survey_network
from .flow import convection, darcy, stokes
from .structures import plate, slender_bar

KINDS = {
    "Stokes": stokes,
    "Mixed Darcy": darcy,
    "Redundant KKT": redundant_kkt,
    "Magnetostatics": magnetostatics,
    "Eddy currents": eddy_currents,
    "Convection": convection,
    "Helmholtz": helmholtz,
    "Finite volumes": finite_volumes,
    "Markov generator": markov_generator,
    "Slender free bar": slender_bar,
    "Plate": plate,
    "Fixed effects": fixed_effects,
    "Survey network": survey_network,
}
