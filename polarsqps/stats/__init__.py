"""Statistics on arrays, which know nothing of tables, models or any one method."""
