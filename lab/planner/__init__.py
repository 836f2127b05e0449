"""Predicts what xorcast would save in a deployment."""
