"""Sleep stages and sleep-apnea severity from one night of ECG or heartbeats."""
