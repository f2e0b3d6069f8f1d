"""Cross-validation by subject, metrics, tuning and tracking."""
