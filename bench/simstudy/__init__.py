"""The parts of bench/simulations.py."""
