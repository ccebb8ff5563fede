"""Advancing a continuous state: exactly, by Runge-Kutta, stiffly, or with noise."""
