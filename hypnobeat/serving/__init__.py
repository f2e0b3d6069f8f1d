"""The predictor, the report and the web service."""
