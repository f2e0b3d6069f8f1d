"""Readers of ECG and beats, one module per format."""
