"""Accuracy before measuring: views of the solver's covariance (Shekhovtsov 2017)."""
