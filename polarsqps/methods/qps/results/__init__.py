"""The results of `iv`, with their summaries, tables and plots. They read only a fit's record."""
