"""The adapter for clients of earlier releases. No other folder knows that there are versions."""
