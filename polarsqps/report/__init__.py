"""Results as users read them."""
