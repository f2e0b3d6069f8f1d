"""Rebuilds the bundled models and every figure of the model card."""
