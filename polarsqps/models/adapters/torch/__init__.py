"""The adapter for PyTorch, and the reader of a module's layers."""
