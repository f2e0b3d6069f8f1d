"""Estimators, the model file and the bundled models."""
