"""The adapter for scikit-learn, and the readers of its estimators and pipelines."""
