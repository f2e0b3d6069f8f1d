"""From ECG to beats to clean intervals."""
